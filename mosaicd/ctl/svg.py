"""One row of bars for each agent, drawn as SVG. Pointing at a bar shows its full label."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape

from mosaicd.ctl.output import plain
from mosaicd.ctl.timeline import Bar, Kind

# From the Okabe-Ito palette, whose colours stay apart for colour-blind readers.
_LOOK: dict[Kind, tuple[str, str]] = {
    "own": ("#56b4e9", "own task"),
    "lent": ("#2fbf94", "task for another agent"),
    "send": ("#e69f00", "send"),
    "receive": ("#f0e442", "receive"),
    "failed": ("#d55e00", "failed"),
}
# In pixels.
_PLOT_WIDTH = 1000
_LANE = 24
_TOP = 40
_CHARACTER = 6.7


def svg_lines(rows: Mapping[str, Sequence[Bar]], horizon_s: float, title: str) -> Iterator[str]:
    lanes = [(agent, lane) for agent, bars in rows.items() for lane in _lanes(bars)]
    left = 24 + round(_CHARACTER * max((len(plain(agent)) for agent in rows), default=0))
    bottom = _TOP + _LANE * len(lanes)
    width, height = left + _PLOT_WIDTH + 30, bottom + 60
    scale = _PLOT_WIDTH / horizon_s

    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'height="{height}" font-family="monospace" font-size="11">'
    )
    yield f"<title>{_safe(title)}</title>"
    yield f'<rect width="{width}" height="{height}" fill="white"/>'
    yield _text(left, 24, title, 'font-size="14" font-weight="bold"')
    tick_s = _tick(horizon_s)
    for tick in range(int(horizon_s / tick_s + 1e-9) + 1):
        x = left + tick * tick_s * scale
        yield f'<path d="M{x:.1f} {_TOP}V{bottom + 4}" stroke="#ddd"/>'
        yield _text(x, bottom + 17, f"{tick * tick_s:g} s", 'text-anchor="middle"')
    for index, (agent, lane) in enumerate(lanes):
        y = _TOP + index * _LANE
        if index == 0 or lanes[index - 1][0] != agent:
            yield _text(left - 8, y + 15, agent, 'text-anchor="end"')
        for bar in lane:
            yield from _bar(bar, left + bar.start_s * scale, y, (bar.end_s - bar.start_s) * scale)
    x = float(left)
    for kind, (colour, meaning) in _LOOK.items():
        if any(bar.kind == kind for _, lane in lanes for bar in lane):
            yield f'<rect x="{x:.1f}" y="{bottom + 34}" width="12" height="12" fill="{colour}"/>'
            yield _text(x + 17, bottom + 44, meaning)
            x += 40 + _CHARACTER * len(meaning)
    yield "</svg>"


def _lanes(bars: Sequence[Bar]) -> list[list[Bar]]:
    """Tasks with light loads overlap, and each then needs a lane of its own."""
    lanes: list[list[Bar]] = []
    for bar in sorted(bars, key=lambda bar: bar.start_s):
        lane = next((lane for lane in lanes if lane[-1].end_s <= bar.start_s + 1e-9), None)
        if lane is None:
            lanes.append([bar])
        else:
            lane.append(bar)
    return lanes or [[]]


def _tick(horizon_s: float) -> float:
    """A round interval that cuts the axis into ten parts at most."""
    power = 10.0 ** math.floor(math.log10(horizon_s / 10))
    return next(power * factor for factor in (1, 2, 5, 10) if horizon_s <= 10.001 * power * factor)


def _bar(bar: Bar, x: float, y: float, width: float) -> Iterator[str]:
    colour, meaning = _LOOK[bar.kind]
    tip = f"{meaning}: {bar.label}, {bar.start_s:g} to {bar.end_s:g} s"
    yield (
        f'<rect x="{x:.1f}" y="{y + 2}" width="{max(width, 1):.1f}" height="{_LANE - 4}" '
        f'fill="{colour}" stroke="#333" stroke-width="0.5"><title>{_safe(tip)}</title></rect>'
    )
    label, room = plain(bar.label), int((width - 4) / _CHARACTER)
    if room >= 4:
        shown = label if len(label) <= room else label[: room - 1] + "…"
        yield _text(x + 3, y + 16, shown, 'pointer-events="none"')


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" {attributes}>{_safe(text)}</text>'


def _safe(text: str) -> str:
    return escape(plain(text))
