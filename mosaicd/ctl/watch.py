"""`mosaicctl dashboard` and `metrics`: a daemon as browsers and Prometheus see it."""

from pathlib import Path

import click
import trio

from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.execution.ending import first_cause, until_signal


@click.command()
@socket_option
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to serve on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8045, show_default=True)
@click.option("--allow-host", "names", multiple=True, help="A host name to answer to as well.")
def dashboard(socket: Path, host: str, port: int, names: tuple[str, ...]) -> None:
    """Serve a read-only view of the daemon, and its metrics at /metrics."""
    from mosaicd.ctl.web import daemon_view  # imported late: the web server is large

    allowed = [name.lower() for name in names]
    try:
        trio.run(until_signal, lambda: daemon_view.serve(socket, host, port, allowed))
    except ExceptionGroup as errors:
        raise first_cause(errors) from None


@click.command()
@socket_option
def metrics(socket: Path) -> None:
    """Print the daemon's metrics for Prometheus."""
    from mosaicd.ctl.metrics import exposition

    click.echo(exposition(ask(socket, "status")), nl=False)
