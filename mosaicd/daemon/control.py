"""The control socket: one request for each connection, from the daemon's own user or group."""

import contextlib
import resource
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import msgspec
import trio

from mosaicd.client.protocol import VERSION, Connection, DaemonError, socket_address
from mosaicd.daemon import job_requests, mail, requests
from mosaicd.daemon.clients import open_connection
from mosaicd.daemon.service import Service
from mosaicd.fleet.table import ConfigError
from transports import StoreFull

MAX_CLIENTS = 2000
_SPARE_FILES = 1024
_REQUEST_TIMEOUT_S = 30
_FULL_S = 0.1

# A handler returns the reply. It may first use the connection for files or for more replies.
Handler = Callable[[Service, dict[str, Any], Connection], Awaitable[dict[str, Any] | None]]
_HANDLERS: dict[str, Handler] = {**requests.HANDLERS, **job_requests.HANDLERS, **mail.HANDLERS}


def allow_many_clients() -> None:
    """Each takes a file descriptor, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * MAX_CLIENTS + _SPARE_FILES
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )


async def serve(
    service: Service, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    path = service.config.file.socket
    with socket.socket(socket.AF_UNIX) as listener:
        _bind(listener, path)
        try:
            task_status.started()
            await _accept(service, listener)
        finally:
            path.unlink(missing_ok=True)


def _bind(listener: socket.socket, path: Path) -> None:
    try:
        path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
        with socket_address(path) as address:
            if path.is_socket():
                probe = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
                with probe, contextlib.suppress(ConnectionRefusedError):
                    probe.connect(address)
                    raise ConfigError(f"another mosaicd is using the control socket {path}")
                path.unlink()  # left by a daemon that was killed
            listener.bind(address)
        path.chmod(0o660)  # before listen, so that nobody else gets in first
        listener.listen(MAX_CLIENTS)
        listener.setblocking(False)
    except OSError as error:
        raise ConfigError(f"cannot open the control socket {path}: {error.strerror}") from None


async def _accept(service: Service, listener: socket.socket) -> None:
    clients: set[socket.socket] = set()
    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                client, _ = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError:  # out of descriptors or memory, until some client leaves
                await trio.sleep(_FULL_S)
                continue
            clients.add(client)
            nursery.start_soon(_attend, service, client, clients)


async def _attend(service: Service, client: socket.socket, clients: set[socket.socket]) -> None:
    connection = open_connection(client)
    try:
        with client, contextlib.suppress(ConnectionError, EOFError, trio.TooSlowError):
            if len(clients) > MAX_CLIENTS:
                await connection.send({"error": f"the daemon already has {MAX_CLIENTS} clients"})
            else:
                await _answer(service, connection)
    finally:
        clients.discard(client)


async def _answer(service: Service, connection: Connection) -> None:
    try:
        with trio.fail_after(_REQUEST_TIMEOUT_S):
            request = await connection.receive()
        if request.pop("version", None) != VERSION:
            raise ValueError(f"this daemon speaks version {VERSION} of the control protocol")
        if (operation := request.pop("op", None)) not in list(_HANDLERS):
            raise ValueError(f"this daemon knows no request {operation!r}")
        if (reply := await _HANDLERS[operation](service, request, connection)) is not None:
            await connection.send(reply)
    except ConnectionError:
        raise
    except (ValueError, msgspec.ValidationError, DaemonError, StoreFull) as error:
        await connection.send({"error": str(error).encode(errors="replace").decode()})
    except trio.ClosedResourceError:
        await connection.send({"error": "the daemon is taking up a new configuration; try again"})
    except OSError as error:
        await connection.send({"error": error.strerror or type(error).__name__})
