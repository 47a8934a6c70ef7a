"""The control socket: one request for each connection, from the daemon's own user or group."""

import contextlib
import functools
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import msgspec
import trio

from mosaicd.client.protocol import VERSION, Connection, DaemonError, socket_address
from mosaicd.daemon import mail, requests
from mosaicd.daemon.service import Service
from mosaicd.fleet.table import ConfigError
from transports import StoreFull

MAX_CLIENTS = 64
_REQUEST_TIMEOUT_S = 30

# A handler returns the reply. It may first use the connection for files or for more replies.
Handler = Callable[[Service, dict[str, Any], Connection], Awaitable[dict[str, Any] | None]]
_HANDLERS: dict[str, Handler] = {**requests.HANDLERS, **mail.HANDLERS}


async def serve(
    service: Service, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    path = service.config.file.socket
    seats = trio.CapacityLimiter(MAX_CLIENTS)
    with trio.socket.socket(trio.socket.AF_UNIX) as listener:
        await _bind(listener, path)
        try:
            task_status.started()
            handler = functools.partial(_attend, service, seats)
            await trio.serve_listeners(handler, [trio.SocketListener(listener)])
        finally:
            path.unlink(missing_ok=True)


async def _bind(listener: trio.socket.SocketType, path: Path) -> None:
    try:
        path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
        with socket_address(path) as address:
            if path.is_socket():
                probe = trio.socket.socket(trio.socket.AF_UNIX)
                with probe, contextlib.suppress(ConnectionRefusedError):
                    await probe.connect(address)
                    raise ConfigError(f"another mosaicd is using the control socket {path}")
                path.unlink()  # left by a daemon that was killed
            await listener.bind(address)
        path.chmod(0o660)  # before listen, so that nobody else gets in first
        listener.listen(MAX_CLIENTS)
    except OSError as error:
        raise ConfigError(f"cannot open the control socket {path}: {error.strerror}") from None


async def _attend(service: Service, seats: trio.CapacityLimiter, stream: trio.SocketStream) -> None:
    connection = Connection(stream.socket.recv, stream.send_all)
    with contextlib.suppress(
        trio.BrokenResourceError, ConnectionError, EOFError, trio.TooSlowError
    ):
        try:
            seats.acquire_nowait()
        except trio.WouldBlock:
            await connection.send({"error": f"the daemon already has {MAX_CLIENTS} clients"})
            return
        try:
            await _answer(service, connection)
        finally:
            seats.release()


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
    except OSError as error:
        await connection.send({"error": error.strerror or type(error).__name__})
