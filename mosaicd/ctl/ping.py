"""`mosaicctl ping`: is there a way to a node and back?"""

import statistics
import sys
import time
from pathlib import Path

import click

from mosaicd.client.dial import finish
from mosaicd.ctl.daemon import opened, socket_option
from mosaicd.ctl.mail import parse_seconds
from mosaicd.ctl.options import amount
from mosaicd.ctl.output import BadInput, json_option, plain, print_json
from mosaicd.fleet.units import BITS

_MARGIN_S = 30  # for the daemon to say that the time is up
_MAX_TIMEOUT_S = 3600


def _parse_bytes(context: click.Context, option: click.Parameter, text: str) -> int:
    """A bare number means bytes, as it does to other pings."""
    return int(amount(BITS, f"{text}B" if text.isdecimal() else text)) // 8


@click.command()
@click.argument("to")
@click.option("--count", "-c", type=click.IntRange(1, 100_000), default=3, show_default=True)
@click.option(
    "--size", default="64B", show_default=True, callback=_parse_bytes, help="Of the payload."
)
@click.option(
    "--interval", default="1s", show_default=True, callback=parse_seconds, help="Between pings."
)
@click.option(
    "--timeout", default="10s", show_default=True, callback=parse_seconds, help="For each reply."
)
@socket_option
@json_option
def ping(
    to: str, count: int, size: int, interval: float, timeout: float, socket: Path, as_json: bool
) -> None:
    """Time the round trip to the agent TO, or to the echo service ipn:NODE.SERVICE.

    Exits with 1 if no ping was answered.
    """
    if timeout > _MAX_TIMEOUT_S:
        raise BadInput("--timeout is at most 1h")
    round_trips_s: list[float | None] = []
    try:
        for number in range(count):
            began_s = time.monotonic()
            round_trip_s = _ping_once(socket, to, size, timeout)
            round_trips_s.append(round_trip_s)
            if not as_json:
                click.echo(plain(_line(to, round_trip_s, timeout)))
            if number + 1 < count:
                time.sleep(max(began_s + interval - time.monotonic(), 0))
    except KeyboardInterrupt:
        pass  # the way to end a long run, so the summary follows
    answered_s = [time_s for time_s in round_trips_s if time_s is not None]
    if as_json:
        print_json({"to": to, "round_trips_s": round_trips_s})
    else:
        median = f", median {statistics.median(answered_s) * 1000:.1f} ms" if answered_s else ""
        click.echo(f"{len(answered_s)} of {len(round_trips_s)} answered{median}")
    sys.exit(0 if answered_s else 1)


def _ping_once(socket: Path, to: str, size: int, timeout_s: float) -> float | None:
    request = {"to": to, "size": size, "wait_s": timeout_s}
    with opened(socket, "ping", timeout_s + _MARGIN_S, **request) as connection:
        reply = finish(connection.receive())
    if "full" in reply:
        raise click.ClickException(plain(f"the ping was not accepted: {reply['full']}"))
    round_trip_s: float | None = reply["round_trip_s"]
    return round_trip_s


def _line(to: str, round_trip_s: float | None, timeout_s: float) -> str:
    if round_trip_s is None:
        return f"No reply from {to} in {timeout_s:g} s"
    return f"Reply from {to} in {round_trip_s * 1000:.1f} ms"
