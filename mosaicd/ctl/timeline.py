"""One row of bars for each agent, drawn in the terminal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from rich.text import Text

from mosaicd.ctl.output import plain

Kind = Literal["own", "lent", "send", "receive", "failed"]

# Each kind has its own fill, so that a timeline reads without colour too.
_LOOK: dict[Kind, tuple[str, str, str]] = {
    "own": ("=", "black on cyan", "own task"),
    "lent": ("#", "black on green", "task for another agent"),
    "send": (">", "yellow", "send"),
    "receive": ("<", "yellow", "receive"),
    "failed": ("!", "white on red", "failed"),
}


@dataclass(frozen=True)
class Bar:
    start_s: float
    end_s: float
    kind: Kind
    label: str = ""


def timeline(rows: Mapping[str, Sequence[Bar]], horizon_s: float, width: int) -> Text:
    """Draw `rows` over 0..horizon_s in `width` columns, with an axis and a key."""
    margin = max((len(plain(agent)) for agent in rows), default=0) + 1
    columns = max(20, width - margin - 1)
    text = Text(no_wrap=True)
    for agent, bars in rows.items():
        text.append(plain(agent).ljust(margin), "bold")
        cells = [("·", "dim")] * columns
        # Short bars go on top, or a long neighbour would hide them.
        for bar in sorted(bars, key=lambda bar: bar.start_s - bar.end_s):
            first = min(columns - 1, max(0, round(bar.start_s / horizon_s * columns)))
            size = max(1, min(columns, round(bar.end_s / horizon_s * columns)) - first)
            fill, style, _ = _LOOK[bar.kind]
            drawn = (fill + plain(bar.label)).ljust(size, fill)[:size]
            cells[first : first + size] = [(character, style) for character in drawn]
        for character, style in cells:
            text.append(character, style)
        text.append("\n")
    text.append(" " * margin + "0 s" + f"{horizon_s:g} s".rjust(columns - 3) + "\n", "dim")
    used = {bar.kind for bars in rows.values() for bar in bars}
    key = [f"{fill} {meaning}" for kind, (fill, _, meaning) in _LOOK.items() if kind in used]
    text.append(" " * margin + "   ".join(key), "dim")
    return text
