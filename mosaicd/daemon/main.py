"""The mosaicd program."""

import functools
import signal
import sys
from pathlib import Path

import click
import trio

from mosaicd.daemon import control
from mosaicd.daemon.config import load_config
from mosaicd.daemon.host import real_host
from mosaicd.daemon.log import log_fatal, log_json, log_line
from mosaicd.daemon.notify import feed_watchdog, notify
from mosaicd.daemon.service import Service
from mosaicd.daemon.status import headline
from mosaicd.events import Ready, Stopping
from mosaicd.execution.ending import first_cause
from mosaicd.execution.event_bus import Notice
from mosaicd.fleet.table import ConfigError

_HEADLINE_EVENTS = (
    "plan_adopted",
    "contingency_entered",
    "cycle_ended",
    "reload_failed",
    "reloaded",
    "listen_failed",
)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--config",
    "path",
    type=click.Path(path_type=Path),
    default="/etc/mosaicd/agent.toml",
    show_default=True,
    help="This board's agent file, or its folder.",
)
@click.option("--verbose", is_flag=True, help="Log every task and transfer.")
@click.option("--events", is_flag=True, help="Also print each event on standard output, as JSON.")
@click.version_option(package_name="mosaicd")
def main(path: Path, verbose: bool, events: bool) -> None:
    """Run one agent of a fleet. SIGHUP reloads its files; SIGTERM stops it."""
    failure = None
    try:
        control.allow_many_clients()
        host, clock = real_host()
        service = Service(load_config(path / "agent.toml" if path.is_dir() else path), host)
        service.events.listeners.append(functools.partial(log_line, verbose=verbose))
        if events:
            service.events.listeners.append(log_json)
        trio.run(serve, service, clock=clock)
    except* (ConfigError, OSError) as errors:
        failure = first_cause(errors)
    if failure:
        log_fatal(failure)
        sys.exit(2 if isinstance(failure, ConfigError) else 1)


async def serve(service: Service) -> None:
    def tell_systemd(notice: Notice) -> None:
        if notice.event.kind in _HEADLINE_EVENTS:
            notify(f"STATUS={headline(service)}")

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            await nursery.start(service.run)
            await nursery.start(control.serve, service)
            nursery.start_soon(feed_watchdog, lambda: service.member.advancing())
            service.events.listeners.append(tell_systemd)
            notify("READY=1", f"STATUS={headline(service)}")
            service.events.emit(Ready())
            async for number in signals:
                if number != signal.SIGHUP:
                    break
                notify("RELOADING=1")
                service.reload()
                notify("READY=1")
            notify("STOPPING=1")
            service.events.emit(Stopping())
            nursery.cancel_scope.cancel()
