"""Quantities written with their unit, such as "10s", "8Mbit" or "11Mbit/s"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

# The digit counts keep every result a finite float.
_QUANTITY = re.compile(r"(-?(?:[0-9]{1,15}(?:\.[0-9]{0,15})?|\.[0-9]{1,15}))\s*([^\d\s.,].*)?")
_PREFIXES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9}
_BITS = (
    {f"{prefix}bit": scale for prefix, scale in _PREFIXES.items()}
    | {f"{prefix}B": 8 * scale for prefix, scale in _PREFIXES.items()}
    | {"KiB": 8 << 10, "MiB": 8 << 20, "GiB": 8 << 30}
)


@dataclass(frozen=True)
class Unit:
    what: str
    example: str
    scales: Mapping[str, float]

    def parse(self, text: object) -> float:
        """The quantity in base units, or a ValueError that says how to write it."""
        match = _QUANTITY.fullmatch(text.strip()) if isinstance(text, str) else None
        if match is None or not match[2]:
            raise ValueError(f'write {self.what} with its unit, such as "{self.example}"')
        number, unit = match.groups()
        if unit in self.scales:
            return float(Decimal(number) * Decimal(str(self.scales[unit])))
        if vague := re.fullmatch(r"([kmg]?)b(/s)?", unit.lower()):
            prefix, per = vague[1].upper().replace("K", "k"), vague[2] or ""
            if f"{prefix}bit{per}" in self.scales:
                raise ValueError(
                    f'"{unit}" could mean bits or bytes; '
                    f'write "{number}{prefix}bit{per}" or "{number}{prefix}B{per}"'
                )
        raise ValueError(f'"{unit}" is no unit of {self.what}; use {", ".join(self.scales)}')


SECONDS = Unit("a time", "10s", {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86400})
BITS = Unit("a size", "8Mbit", _BITS)
BITS_PER_S = Unit("a rate", "11Mbit/s", {f"{unit}/s": scale for unit, scale in _BITS.items()})
JOULES = Unit("an energy", "2J", {"mJ": 0.001, "J": 1, "kJ": 1000, "Wh": 3600})
METRES = Unit("a distance", "15m", {"m": 1, "km": 1000})
FRACTION = Unit("a share", "10%", {"%": 0.01})


def show_time(seconds: float) -> str:
    for name, scale in (("d", 86400), ("h", 3600), ("min", 60), ("s", 0.5)):
        if abs(seconds) >= 2 * scale:
            return f"{seconds / max(scale, 1):.3g} {name}"
    return f"{round(seconds * 1000)} ms"


def show_rate(rate_bps: float) -> str:
    return _scaled(rate_bps) + "bit/s"


def show_bytes(size: float) -> str:
    return _scaled(size) + "B"


def _scaled(value: float) -> str:
    prefix = next((p for p in "GMk" if value >= 0.9995 * _PREFIXES[p]), "")
    return f"{value / _PREFIXES[prefix]:.3g} {prefix}"
