"""How fast bytes get to one helper and back, as believed and as measured."""

import math
from dataclasses import dataclass

_WEIGHT = 0.3  # of a new sample
# A transfer that is both smaller and quicker than this says nothing about the rate.
_TELLING_BYTES = 8 << 10
_TELLING_S = 0.1
_HANDLING_S = 0.003  # to store a bundle and hand it over, at each end
_FRESH_S = 60.0


@dataclass
class Path:
    hops: bytes = b""  # roster indices, from this agent to the helper; empty until one is found
    believed_s_per_byte: float = 0  # from the rates of its links
    rates_known: bool = False
    rtt_s: float = 0  # smoothed, so with the queues that transfers cause
    least_rtt_s: float = math.inf
    out_s_per_byte: float | None = None
    back_s_per_byte: float | None = None
    measured_at: float = -math.inf
    bulk_at: float = -math.inf  # when a large transfer last went into the measurement
    back_at: float = -math.inf

    @property
    def latency_s(self) -> float:
        """What a bundle takes one way, however small."""
        flight_s = 0 if self.least_rtt_s == math.inf else self.least_rtt_s / 2
        return flight_s + _HANDLING_S * max(1, len(self.hops) - 1)

    def is_known(self, now: float) -> bool:
        return self.rates_known or now - self.measured_at < _FRESH_S

    def direct_rate_bps(self, now: float) -> float | None:
        return self._direct_bps(self.out_s_per_byte, now - self.measured_at)

    def direct_back_rate_bps(self, now: float) -> float | None:
        return self._direct_bps(self.back_s_per_byte, now - self.back_at)

    def out_s(self, size: float) -> float:
        """The air time of `size` bytes to the helper."""
        return size * (self.out_s_per_byte or self.believed_s_per_byte)

    def back_s(self, size: float) -> float:
        return size * self.back_s_per_byte if self.back_s_per_byte else self.out_s(size)

    def believe(self, s_per_byte: float, *, known: bool) -> None:
        """A rate that is known, and far from the last one, outdates what was measured."""
        before = self.believed_s_per_byte
        if known and not before / 1.5 <= s_per_byte <= before * 1.5:
            self.out_s_per_byte = None
            self.back_s_per_byte = None
        self.believed_s_per_byte = s_per_byte
        self.rates_known = known

    def observe_rtt(self, rtt_s: float) -> None:
        self.least_rtt_s = min(self.least_rtt_s, rtt_s)
        self.rtt_s += _WEIGHT * (rtt_s - self.rtt_s) if self.rtt_s else rtt_s

    def observe_arrival(self, now: float, size: int, took_s: float) -> None:
        """One resend makes a small transfer look very slow, so recent large ones overrule it."""
        if size >= _TELLING_BYTES:
            self.bulk_at = now
        elif now - self.bulk_at < _FRESH_S:
            return
        self.observe_out(now, size, took_s)

    def observe_out(self, now: float, size: int, took_s: float) -> None:
        if _is_telling(size, took_s):
            before = self.out_s_per_byte if now - self.measured_at < _FRESH_S else None
            self.out_s_per_byte = _blend(before, self._sample(size, took_s))
            self.measured_at = now

    def observe_back(self, now: float, size: int, took_s: float) -> None:
        if size >= _TELLING_BYTES:
            self.back_s_per_byte = _blend(self.back_s_per_byte, self._sample(size, took_s))
            self.back_at = now

    def _direct_bps(self, s_per_byte: float | None, age_s: float) -> float | None:
        """What has lately been measured, if the path is one link."""
        if len(self.hops) == 2 and s_per_byte and age_s < _FRESH_S:
            return 8 / s_per_byte
        return None

    def _sample(self, size: int, took_s: float) -> float:
        return max(took_s - self.latency_s, took_s / 2, 1e-6) / max(size, 1)


def _is_telling(size: int, took_s: float) -> bool:
    return size >= _TELLING_BYTES or took_s >= _TELLING_S


def _blend(before: float | None, sample: float) -> float:
    """A link that turns out much faster is believed at once, so that one outage does not linger."""
    if before is None or sample < before / 3:
        return sample
    return before + _WEIGHT * (sample - before)
