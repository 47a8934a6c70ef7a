"""`mosaicctl submit`, `result`, `jobs` and `cancel`."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from mosaicd.client.client import Client
from mosaicd.client.inputs import Data, Item
from mosaicd.client.protocol import DaemonError, DaemonUnreachable
from mosaicd.ctl.columns import columns
from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.ctl.options import amount, parameter_option, priority_option
from mosaicd.ctl.output import BadInput, json_option, on_interrupt, plain, print_json
from mosaicd.ctl.results import check_destination, save_result
from mosaicd.events import Row
from mosaicd.fleet.units import SECONDS, show_time

_STATES = ("waiting", "running", "done", "failed", "cancelled", "expired")
_ON_SCREEN = 40
_REASON_CHARACTERS = 70

_output_option = click.option(
    "--output",
    "-o",
    type=click.Path(allow_dash=True),
    help="Save the result as this file or folder; - is standard output.",
)
_timeout_option = click.option("--timeout", help="Stop waiting after, say, 2min. The job goes on.")


@click.command()
@click.argument("pipeline")
@click.argument("files", nargs=-1, metavar="[NAME=]FILE...")
@parameter_option
@priority_option
@click.option("--deadline", help="Drop the job if it is not done this long from now, such as 30s.")
@_output_option
@_timeout_option
@socket_option
@json_option
def submit(
    socket: Path,
    as_json: bool,
    pipeline: str,
    files: tuple[str, ...],
    parameters: dict[str, str],
    priority: int,
    deadline: str | None,
    output: str | None,
    timeout: str | None,
) -> None:
    """Start a job and print its name. With --output, wait for its result.

    A FILE may be a folder, or - for standard input. Name each if the pipeline has several inputs.
    """
    if as_json and output == "-":
        raise click.UsageError("--json and the result cannot share standard output")
    timeout_s = amount(SECONDS, timeout) if timeout else None
    deadline_s = amount(SECONDS, deadline, least="1ms") if deadline else None
    if output:
        check_destination(output)
    with warnings.catch_warnings(record=True) as doubts:
        job = Client(socket).submit(
            pipeline, _item(files), parameters=parameters, priority=priority, deadline_s=deadline_s
        )
    for doubt in doubts:
        click.echo(plain(f"Warning: {doubt.message}"), err=True)
    if as_json:
        print_json({"job": job})
    else:
        click.echo(job, err=output == "-")
    if output:
        _fetch(socket, job, output, timeout_s)


@click.command()
@click.argument("job")
@_output_option
@_timeout_option
@socket_option
def result(socket: Path, job: str, output: str | None, timeout: str | None) -> None:
    """Wait for a submitted job, and write its result to standard output, a file or a folder."""
    if output is None and sys.stdout.isatty():
        raise click.UsageError("a result may be binary; give --output, or use a pipe")
    check_destination(output or "-")
    _fetch(socket, job, output or "-", amount(SECONDS, timeout) if timeout else None)


@click.command()
@click.argument("job", required=False)
@click.option("--pipeline", help="Only this pipeline's.")
@click.option("--state", "states", multiple=True, type=click.Choice(_STATES), help="Only these.")
@click.option("--last", type=click.IntRange(1, 50_000), help="Only the newest so many.")
@socket_option
@json_option
def jobs(
    socket: Path,
    as_json: bool,
    job: str | None,
    pipeline: str | None,
    states: tuple[str, ...],
    last: int | None,
) -> None:
    """List this agent's submitted jobs, or tell the story of one."""
    if job:
        with _refusal_means_no():
            rows = ask(socket, "jobs", job=job)["jobs"]
    else:
        most = last or (None if as_json else _ON_SCREEN + 1)
        rows = Client(socket).jobs(pipeline=pipeline, states=states, last=most)
    if as_json:
        print_json({"jobs": rows})
    elif job:
        click.echo("\n".join(_story(rows[0])))
    elif not rows:
        click.echo("There is no such job." if pipeline or states else "There are no jobs.")
    else:
        click.echo("\n".join(_table(rows[-(last or _ON_SCREEN) :])))
        if len(rows) > (last or _ON_SCREEN):
            click.echo(f"These are the newest {_ON_SCREEN}; --last shows more.")


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="JOB...")
@socket_option
def cancel(socket: Path, names: tuple[str, ...]) -> None:
    """End jobs, wherever their tasks are. Exits with 1 if one is unknown or had ended."""
    missed = False
    for name in reversed(names):  # or each would start as the one before it made way
        try:
            state = ask(socket, "cancel", job=name)["state"]
            trouble = "" if state == "cancelled" else f"{name} had already ended: {state}"
        except DaemonUnreachable:
            raise
        except DaemonError as error:
            trouble = str(error)
        if trouble:
            missed = True
            click.echo(plain(trouble), err=True)
    sys.exit(missed)


def _item(words: Sequence[str]) -> Item:
    """A word is a file's name if there is such a file, and otherwise NAME=FILE."""
    named: dict[str, Data] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if not equals or os.path.lexists(word):
            if len(words) > 1:
                raise BadInput(
                    f"{word}: a job takes one file, or else name each input, as in left=a.png; "
                    "`map` runs a job for each file"
                )
            return _data(word)
        if name in named:
            raise BadInput(f"the input {name} is given twice")
        named[name] = _data(path)
    return named


def _data(path: str) -> Data:
    if path != "-" and not Path(path).exists():
        raise BadInput(f"there is no file {path}")
    if path != "-" and (Path(path).is_file() or Path(path).is_dir()):
        return path
    with click.open_file(path, "rb") as stream:  # a pipe, which can be read only once
        return bytes(stream.read())


@contextlib.contextmanager
def _refusal_means_no() -> Iterator[None]:
    """A job that is unknown, or has no result, is an answer and not bad input."""
    try:
        yield
    except DaemonError as error:
        raise click.ClickException(plain(error, keep="\n")) from None


def _fetch(socket: Path, job: str, output: str, timeout_s: float | None) -> None:
    advice = f"{job} goes on; `result` waits again, and `cancel` ends it"
    try:
        with _refusal_means_no(), on_interrupt(advice):
            save_result(socket, job, output, timeout_s)
    except TimeoutError:
        message = f"{job} is not done yet; `result` waits again, and `jobs` says how it stands"
        raise click.ClickException(plain(message)) from None


def _table(rows: Sequence[Row]) -> list[str]:
    return columns(
        ["JOB", "STATE", "AGENT", "TOOK", "REASON"],
        [
            [
                row["job"],
                row["state"],
                row["agent"],
                None if row["took_s"] is None else show_time(row["took_s"]),
                (row["reason"] or "").partition("\n")[0][:_REASON_CHARACTERS],
            ]
            for row in rows
        ],
    )


def _story(row: Row) -> list[str]:
    took = "" if row["took_s"] is None else f" after {show_time(row['took_s'])}"
    lines = [plain(f"{row['job']}: {row['state']}{took}")]
    if row["reason"]:
        lines.append(plain(f"Reason: {row['reason']}", keep="\n"))
    if row["priority"]:
        lines.append(f"Priority: {row['priority']}")
    lines += [plain(f"Parameter: {name} = {value}") for name, value in row["parameters"].items()]
    episodes = [
        [
            episode["task"],
            episode["agent"],
            *(show_time(episode[key]) for key in ("waited_s", "moved_s", "ran_s")),
            episode["outcome"],
            episode["why"],
        ]
        for episode in row["story"]
    ]
    if episodes:
        head = ["TASK", "AGENT", "WAITED", "MOVED", "RAN", "OUTCOME", "WHY THERE"]
        lines += ["", *columns(head, episodes)]
    return lines
