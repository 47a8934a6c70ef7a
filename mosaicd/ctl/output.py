"""What every command shares: JSON, the terminal, and errors that are the user's to fix."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from rich.console import Console

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


class BadInput(click.ClickException):
    """A mistake in a file or an argument: one message, no traceback."""

    exit_code = 2

    def __init__(self, message: object) -> None:
        super().__init__(plain(message, keep="\n"))


def plain(text: object, keep: str = "") -> str:
    """Spell out control characters, so that no name or task output can drive the terminal."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in str(text))


@contextlib.contextmanager
def on_interrupt(advice: str) -> Iterator[None]:
    """Ctrl-C ends only the wait, so say what becomes of the work."""
    try:
        yield
    except KeyboardInterrupt:
        click.echo(plain(advice), err=True)
        raise


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=1, allow_nan=False))


def console(*, stderr: bool = False) -> "Console":
    """A console that never reads markup. It honours NO_COLOR and is plain in a pipe."""
    from rich.console import Console  # imported late: --json does without it

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def show_gains(planner: Mapping[str, Any]) -> str:
    """What each part of the planner added to its first schedule, and what may be left."""
    text = f"the search added {planner['search_gain']:.4g} and SCIP {planner['scip_gain']:.4g}"
    if planner["gap"] is None:
        return text
    return f"{text}; gap to the bound {planner['gap']:.1%}"
