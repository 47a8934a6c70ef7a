"""`mosaicctl set`, `drain`, `submit` and `result`: the robot's side, from a shell."""

import sys
import time
from pathlib import Path

import click

from mosaicd.client.client import Client
from mosaicd.ctl.daemon import socket_option
from mosaicd.ctl.output import BadInput, json_option, print_json
from mosaicd.fleet.table import quantity
from mosaicd.fleet.units import BITS_PER_S, SECONDS, Unit

_output_option = click.option(
    "--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="Save the result here."
)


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
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@_output_option
@socket_option
@json_option
def submit(socket: Path, as_json: bool, pipeline: str, file: Path, output: Path | None) -> None:
    """Start a job on FILE and print its name. With --output, wait for its result."""
    client = Client(socket)
    job = client.submit(pipeline, file if file.is_file() else file.read_bytes())
    if as_json:
        print_json({"job": job})
    else:
        click.echo(job)
    if output:
        _save(client, job, output, None)


@click.command()
@click.argument("job")
@_output_option
@click.option("--timeout", help="Give up after this long, such as 2min. The job goes on.")
@socket_option
def result(socket: Path, job: str, output: Path | None, timeout: str | None) -> None:
    """Wait for a submitted job, and write its result to standard output or a file."""
    client, timeout_s = Client(socket), _amount(SECONDS, timeout) if timeout else None
    if output:
        _save(client, job, output, timeout_s)
    elif sys.stdout.isatty():
        raise click.UsageError("a result may be binary; give --output, or use a pipe")
    else:
        client.save_result(job, sys.stdout.buffer, timeout_s=timeout_s)


def _save(client: Client, job: str, output: Path, timeout_s: float | None) -> None:
    """An older file of that name stays until the whole result is there."""
    special = output.exists() and not output.is_file()
    partial = output if special else output.with_name(f".{output.name}.part")
    try:
        with partial.open("wb") as file:
            client.save_result(job, file, timeout_s=timeout_s)
        if not special:
            partial.replace(output)
    finally:
        if not special:
            partial.unlink(missing_ok=True)
