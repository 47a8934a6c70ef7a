"""`mosaicctl set`, `drain`, `submit` and `result`: the robot's side, from a shell."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import click

from mosaicd.client.client import Client
from mosaicd.client.protocol import DaemonError
from mosaicd.ctl.daemon import socket_option
from mosaicd.ctl.output import BadInput, json_option, plain, print_json
from mosaicd.fleet.table import quantity
from mosaicd.fleet.units import BITS_PER_S, SECONDS, Unit

_output_option = click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, allow_dash=True),
    help="Save the result here; - is standard output.",
)
_timeout_option = click.option("--timeout", help="Stop waiting after, say, 2min. The job goes on.")


def _amount(unit: Unit, text: str) -> float:
    try:
        return quantity(unit)(text)
    except ValueError as error:
        raise BadInput(f"{text}: {error}") from None


@click.group("set")
def set_group() -> None:
    """Tell the daemon about its robot. It counts from the next cycle."""


@set_group.command()
@click.argument("level", type=click.IntRange(0, 7))
@socket_option
def capability(socket: Path, level: int) -> None:
    """Choose a row of the fleet file's capability table, counting from 0."""
    Client(socket).set_capability(level)


@set_group.command()
@click.argument("pipeline")
@click.argument("level", type=click.IntRange(0, 3))
@click.option("--jobs", type=click.IntRange(0, 10), help="Offer only this many jobs a cycle.")
@click.option("--task", help="Set only this task.")
@socket_option
def reward(socket: Path, pipeline: str, level: int, jobs: int | None, task: str | None) -> None:
    """Offer an optional pipeline at level 1 to 3, or withdraw it with 0."""
    Client(socket).set_reward(pipeline, level, jobs=jobs, task=task)


@set_group.command()
@click.argument("peer")
@click.argument("rate")
@socket_option
def link(socket: Path, peer: str, rate: str) -> None:
    """Give a link's RATE: such as 11Mbit/s, or down, or auto to follow measurement."""
    words = {"auto": None, "down": 0.0}
    Client(socket).set_links({peer: words[rate] if rate in words else _amount(BITS_PER_S, rate)})


@set_group.command()
@click.argument("peer")
@click.argument("contacts", nargs=-1, metavar="[START END RATE]...")
@socket_option
def forecast(socket: Path, peer: str, contacts: tuple[str, ...]) -> None:
    """Say when PEER will be in reach, counting from now: 20s 50s 2Mbit/s.

    With no contacts, withdraw the forecast.
    """
    if len(contacts) % 3:
        raise click.UsageError("give each contact as START END RATE, such as 20s 50s 2Mbit/s")
    now_s = time.time()
    windows = [
        (now_s + _amount(SECONDS, start), now_s + _amount(SECONDS, end), _amount(BITS_PER_S, rate))
        for start, end, rate in zip(contacts[::3], contacts[1::3], contacts[2::3], strict=True)
    ]
    Client(socket).set_forecast(peer, windows)


@click.command()
@click.option("--undo", is_flag=True, help="Take work for others again.")
@socket_option
def drain(socket: Path, undo: bool) -> None:
    """Take no work for other agents, from the next cycle on."""
    Client(socket).drain(not undo)


@click.command()
@click.argument("pipeline")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@_output_option
@_timeout_option
@socket_option
@json_option
def submit(
    socket: Path, as_json: bool, pipeline: str, file: str, output: str | None, timeout: str | None
) -> None:
    """Start a job on FILE and print its name. With --output, wait for its result."""
    if as_json and output == "-":
        raise click.UsageError("--json and the result cannot share standard output")
    client, timeout_s = Client(socket), _amount(SECONDS, timeout) if timeout else None
    with _destination(output) if output else contextlib.nullcontext() as destination:
        if file != "-" and Path(file).is_file():
            job = client.submit(pipeline, file)
        else:
            with click.open_file(file, "rb") as stream:
                job = client.submit(pipeline, stream.read())
        if as_json:
            print_json({"job": job})
        else:
            click.echo(job, err=output == "-")
        if destination:
            _fetch(client, job, destination, timeout_s)


@click.command()
@click.argument("job")
@_output_option
@_timeout_option
@socket_option
def result(socket: Path, job: str, output: str | None, timeout: str | None) -> None:
    """Wait for a submitted job, and write its result to standard output or a file."""
    if output is None and sys.stdout.isatty():
        raise click.UsageError("a result may be binary; give --output, or use a pipe")
    with _destination(output or "-") as destination:
        _fetch(Client(socket), job, destination, _amount(SECONDS, timeout) if timeout else None)


def _fetch(client: Client, job: str, file: BinaryIO, timeout_s: float | None) -> None:
    try:
        client.save_result(job, file, timeout_s=timeout_s)
    except TimeoutError:
        raise click.ClickException(plain(f"{job} is not done yet; `result` waits again")) from None
    except DaemonError as error:
        raise click.ClickException(plain(error)) from None


@contextlib.contextmanager
def _destination(output: str) -> Iterator[BinaryIO]:
    """An older file of that name stays until the whole result is there."""
    path = Path(output)
    if output == "-":
        yield sys.stdout.buffer
    elif path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
    elif not path.absolute().parent.is_dir():
        raise BadInput(f"there is no folder for {output}")
    else:
        partial = path.with_name(f".{path.name}.part")
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
