"""`mosaicctl send` and `recv`: plain store-and-forward."""

import contextlib
import fcntl
import itertools
import math
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import click

from mosaicd.client.dial import finish
from mosaicd.client.protocol import Connection, Progress
from mosaicd.ctl.daemon import ask, opened, socket_option
from mosaicd.ctl.output import BadInput, json_option, on_interrupt, plain, print_json
from mosaicd.fleet.units import SECONDS, show_bytes

_PRIORITIES = ("bulk", "normal", "expedited")
_MAIL_SERVICE = 3
_PROGRESS_BYTES = 1 << 20
_SILENCE_S = 600  # syncing a large file to a slow card takes minutes
_MAX_NAME_BYTES = 240  # leaves room for a number
_RECEIPT = re.compile(r"\.mosaic-([0-9a-f]+)\.saved")

Message = dict[str, Any]


def parse_seconds(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | None:
    try:
        if text is not None and SECONDS.parse(text) <= 0:
            raise ValueError("it must be above 0")
    except ValueError as error:
        raise click.BadParameter(plain(error)) from None
    return None if text is None else SECONDS.parse(text)


@click.command()
@click.argument("to")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
@click.option("--via", metavar="AGENT", help="Hand it to this agent first, such as a mule.")
@click.option(
    "--lifetime",
    default="7d",
    show_default=True,
    callback=parse_seconds,
    help="Give up after this.",
)
@click.option("--priority", type=click.Choice(_PRIORITIES), default="bulk", show_default=True)
@click.option("--wait", is_flag=True, help="Return only when the next hop has it.")
@click.option("--timeout", callback=parse_seconds, help="Wait, but at most this long, such as 30s.")
@click.option(
    "--from-service",
    type=click.IntRange(_MAIL_SERVICE, 2**63 - 1),
    default=_MAIL_SERVICE,
    help="The ipn service number that replies should come to.",
)
@socket_option
@json_option
def send(
    to: str,
    files: tuple[str, ...],
    via: str | None,
    lifetime: float,
    priority: str,
    wait: bool,
    timeout: float | None,
    from_service: int,
    socket: Path,
    as_json: bool,
) -> None:
    """Send FILES (- for standard input) to the agent TO, or to ipn:NODE.SERVICE.

    It returns once the daemon has them on disk. They then travel whenever there is a way.
    Exits with 1 if the store is full, or if a file that it waits for does not leave.
    """
    order = {
        "to": to,
        "via": via,
        "lifetime_s": lifetime,
        "priority": _PRIORITIES.index(priority),
        "from_service": from_service,
    }
    rows: list[Message] = []
    failures = []  # reported at the end, so that a file that cannot leave holds up no other
    deadline_s = math.inf if timeout is None else time.monotonic() + timeout
    with _report(as_json, "sent", rows):
        for path in files:
            row = _store_file(socket, path, order)
            rows.append(row)
            if not as_json:
                size = show_bytes(row["size"])
                click.echo(plain(f"Accepted {_name_of(path)} ({size}) for {to}: {row['id']}"))
            must_wait = wait or timeout is not None
            if must_wait and (failure := _await_departure(socket, row, deadline_s)):
                failures.append(plain(f"{_name_of(path)} {failure}"))
        if failures:
            raise click.ClickException("\n".join(failures))


def _name_of(path: str) -> str:
    return "stdin" if path == "-" else Path(path).name


def _store_file(socket: Path, path: str, order: Message) -> Message:
    name = _name_of(path)
    with _sized(path) as (file, size):
        request = order | {"name": os.fsencode(name), "size": size}
        with opened(socket, "send", _SILENCE_S, **request) as connection:
            _unless_full(connection, name)
            with _progress(f"storing {name}", size) as advance:
                finish(connection.send_file(file, size, advance))
            id = _unless_full(connection, name)["id"]
    return {"id": id, "file": plain(path), "to": order["to"], "size": size}


def _unless_full(connection: Connection, name: str) -> Message:
    reply = finish(connection.receive())
    if "full" in reply:
        raise click.ClickException(plain(f"{name} was not accepted: {reply['full']}"))
    return reply


def _await_departure(socket: Path, row: Message, deadline_s: float) -> str | None:
    """None once the next hop has the file, or else what became of it."""
    kept = f"It stays in the store; `mosaicctl bundle cancel {row['id'][:8]}` deletes it"
    shown_bytes = 0
    name = _name_of(row["file"])
    with (
        on_interrupt(f"{name} has not left yet. {kept}"),
        _progress(f"sending {name}", row["size"]) as advance,
    ):
        while True:
            wait_s = max(deadline_s - time.monotonic(), 0)
            state = ask(socket, "departure", id=row["id"], wait_s=wait_s)
            if state.get("forwarded"):
                advance(row["size"] - shown_bytes)
                return None
            if "forwarded" in state:
                return "expired or was cancelled before it left"
            if state["refusal"]:
                return f"cannot leave: {state['refusal']}. {kept}"
            if time.monotonic() >= deadline_s:
                return f"has not left in time. {kept}"
            more_bytes = max(min(state["sent_bytes"], row["size"]) - shown_bytes, 0)
            shown_bytes += more_bytes
            advance(more_bytes)


@contextlib.contextmanager
def _sized(path: str) -> Iterator[tuple[BinaryIO, int]]:
    """A bundle states its size first, so a pipe is copied to a temporary file."""
    with contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(click.open_file(path, "rb"))
        if path == "-" or not Path(path).is_file() or not Path(path).stat().st_size:
            source, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, file)  # files under /proc have contents but no size
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        yield file, size


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
@click.option("--wait", is_flag=True, help="If nothing has arrived, wait for one file.")
@click.option("--follow", is_flag=True, help="Go on saving files until interrupted.")
@click.option(
    "--timeout", callback=parse_seconds, help="Wait at most this long for a file, such as 30s."
)
@click.option(
    "--service",
    type=click.IntRange(_MAIL_SERVICE, 2**63 - 1),
    default=_MAIL_SERVICE,
    help="Take what was sent to this ipn service number.",
)
@socket_option
@json_option
def recv(
    folder: Path,
    wait: bool,
    follow: bool,
    timeout: float | None,
    service: int,
    socket: Path,
    as_json: bool,
) -> None:
    """Save the files that have arrived into FOLDER, each once, overwriting nothing.

    Exits with 1 if it waited and none came.
    """
    if str(folder) == "-":
        raise BadInput("recv saves into a folder; it cannot write to standard output")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise BadInput(f"{folder}: no permission to write there")
    wait = wait or follow or timeout is not None
    _settle_receipts(socket, folder)
    rows: list[Message] = []
    count = 0
    with _report(as_json, "received", rows):
        while True:
            wait_s = timeout if follow or (wait and not count) else 0
            with opened(socket, "recv", _SILENCE_S, service=service, wait_s=wait_s) as connection:
                while "waiting" in (offer := finish(connection.receive())):
                    continue
                if not offer:
                    break
                if _was_saved(folder, offer["id"]):  # by another recv, which was then cut off
                    _settle_receipts(socket, folder)
                    continue
                row = _save(connection, offer, folder)
                count += 1
                if as_json:
                    rows.append(row)
                else:
                    doubt = "" if row["authenticated"] else ", NOT AUTHENTICATED"
                    size = show_bytes(row["size"])
                    click.echo(plain(f"Saved {row['path']} ({size}) from {row['source']}{doubt}"))
                finish(connection.send({}))
                finish(connection.receive())
            _receipt(folder, offer["id"]).unlink(missing_ok=True)
        if not count and wait:
            raise click.ClickException("nothing arrived in time")
    if not count and not as_json:
        click.echo("Nothing has arrived.")


def _save(connection: Connection, offer: Message, folder: Path) -> Message:
    receipt = _receipt(folder, offer["id"])
    draft = receipt.with_suffix(".part")
    name = _safe_name(offer)
    receipt.unlink(missing_ok=True)
    draft.unlink(missing_ok=True)
    try:
        with draft.open("xb") as file, _progress(f"saving {name}", offer["size"]) as advance:
            finish(connection.receive_file(file, offer["size"], advance))
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    with _locked(folder) as descriptor:
        receipt.touch()
        numbered = (f"{Path(name).stem}.{n}{Path(name).suffix}" for n in itertools.count(1))
        names = itertools.chain([name], numbered)
        path = draft.rename(next(folder / n for n in names if not os.path.lexists(folder / n)))
        os.fsync(descriptor)
    facts = {key: offer[key] for key in ("id", "source", "authenticated", "size")}
    return facts | {"path": str(path)}


def _settle_receipts(socket: Path, folder: Path) -> None:
    with _locked(folder):
        ids = [match[1] for path in folder.iterdir() if (match := _RECEIPT.fullmatch(path.name))]
        ids = [id for id in ids if _was_saved(folder, id)]
    if ids:
        ask(socket, "saved", ids=ids)
        for id in ids:
            _receipt(folder, id).unlink(missing_ok=True)


def _was_saved(folder: Path, id: str) -> bool:
    """A receipt without its draft proves that the file was saved, wherever it has gone since."""
    receipt = _receipt(folder, id)
    return receipt.exists() and not receipt.with_suffix(".part").exists()


def _receipt(folder: Path, id: str) -> Path:
    return folder / f".mosaic-{id}.saved"


def _safe_name(offer: Message) -> str:
    """The sender chooses no folder and no hidden file; a stranger not even the name."""
    name = ""
    if offer["authenticated"]:
        name = offer["name"][-_MAX_NAME_BYTES:].decode(errors="ignore")
    name = "".join(c if c.isprintable() and c != "/" else "_" for c in name)
    return re.sub(r"^[.-]", "_", name) or f"bundle-{offer['id']}"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _report(as_json: bool, key: str, rows: list[Message]) -> Iterator[None]:
    """What was done before a failure or an interrupt is still reported."""
    try:
        yield
    finally:
        if as_json:
            print_json({key: rows})


@contextlib.contextmanager
def _progress(label: str, size: int) -> Iterator[Progress]:
    hidden = size < _PROGRESS_BYTES or not sys.stderr.isatty()
    with click.progressbar(length=size, label=plain(label), file=sys.stderr, hidden=hidden) as bar:
        yield bar.update
