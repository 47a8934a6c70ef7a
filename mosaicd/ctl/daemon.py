"""How a command reaches the running daemon."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from mosaicd.client import dial
from mosaicd.client.protocol import Connection, request

socket_option = click.option(
    "--daemon",
    "-d",
    "socket",
    type=click.Path(path_type=Path),
    callback=lambda context, option, path: dial.find_socket(path),
    help="Its control socket, agent file or folder. By default: $MOSAICD_SOCKET, "
    "then ./agent.toml, then the systemd service.",
)


@contextlib.contextmanager
def opened(
    socket: Path, operation: str, timeout_s: float | None, **fields: object
) -> Iterator[Connection]:
    """A connection with the request sent. Drive its methods with `dial.finish`."""
    with dial.connect(socket, dial.wait_blocking, timeout_s) as connection:
        dial.finish(connection.send(request(operation, **fields)))
        yield connection


def ask(socket: Path, operation: str, **fields: object) -> dict[str, Any]:
    return dial.finish(dial.ask(socket, dial.wait_blocking, operation, **fields))
