"""Plain aligned tables. They do without rich, whose import would double the time of `status`."""

import os
from collections.abc import Sequence

import click

from mosaicd.ctl.output import plain


def styled(text: str, colour: str) -> str:
    """click drops the colour again when the output is no terminal."""
    return text if os.environ.get("NO_COLOR") else click.style(text, fg=colour, bold=True)


def columns(head: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [list(head)] + [["-" if cell is None else plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
