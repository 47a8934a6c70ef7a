"""`mosaicctl dashboard` and `metrics`: a daemon as browsers and Prometheus see it."""

import signal
from pathlib import Path

import click

from mosaicd.client.client import AsyncClient
from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.execution.errors import first_cause
from mosaicd.fleet.table import ConfigError


@click.command()
@socket_option
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to serve on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8045, show_default=True)
@click.option("--allow-host", "names", multiple=True, help="A host name to answer to as well.")
def dashboard(socket: Path, host: str, port: int, names: tuple[str, ...]) -> None:
    """Serve a read-only view of the daemon, and its metrics at /metrics."""
    import trio

    from mosaicd.ctl.web import daemon_view  # imported late: the web server is large

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        trio.run(
            daemon_view.serve, AsyncClient(socket), host, port, [name.lower() for name in names]
        )
    except KeyboardInterrupt:
        return
    except BaseExceptionGroup as errors:
        if isinstance(cause := first_cause(errors), ConfigError):
            raise cause from None
        if not isinstance(cause, KeyboardInterrupt):
            raise


@click.command()
@socket_option
def metrics(socket: Path) -> None:
    """Print the daemon's metrics for Prometheus."""
    from mosaicd.ctl.metrics import exposition

    click.echo(exposition(ask(socket, "status")), nl=False)
