"""What tasks have lately taken on each agent, and how large their products have been."""

import msgspec

from mosaicd.fleet.model import TaskSpec
from mosaicd.fleet.pipelines import TIMEOUT_FACTOR, UNTIMED_TIMEOUT_S

MIN_TIMEOUT_S = 60.0
MAX_ENTRIES = 4096
_MEMORY = 5  # runs: the newest counts for a fifth
_OUTLIER = 3  # one run moves the mean as if it took at most this many times as long
_COLD = 1.25  # a first run this much slower than the second is put down to cold caches
_CONVINCING_RUNS = 3
_UNTIMED_PATIENCE_S = 30.0
_UNTRIED_FACTOR = 0.5  # with nothing declared, an untried agent is hoped to be twice as fast


class Learned(msgspec.Struct, array_like=True):
    """One task of one pipeline, on one agent at its full capability."""

    pipeline: str
    task: str
    agent: str
    declared_s: float  # what the fleet file said; if that changes, learning starts again
    mean_s: float
    spread_s: float = 0  # the mean distance of a run from the mean
    longest_s: float = 0
    product_bytes: float | None = None
    runs: int = 0
    shortest_s: float | None = None
    latest_s: tuple[float, ...] = ()  # the last few runs


class Estimates:
    def __init__(self, learned: list[Learned]) -> None:
        self._by_task: dict[tuple[str, str], dict[str, Learned]] = {}
        self._count = 0
        self.changes = 0  # tells whoever saves them whether there is anything new
        for entry in learned[:MAX_ENTRIES]:
            self._add(entry)

    def learned(self) -> list[Learned]:
        return [entry for entries in self._by_task.values() for entry in entries.values()]

    def find(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> Learned | None:
        entry = self._by_task.get((pipeline, spec.name), {}).get(agent)
        return entry if entry and entry.declared_s == spec.time_s.get(kind) else None

    def time_s(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> float:
        """On an agent where it has not run, the declared time as wrong as it was elsewhere."""
        if entry := self.find(pipeline, spec, agent, kind):
            return entry.mean_s
        others = [e for e in self._by_task.get((pipeline, spec.name), {}).values() if e.runs]
        alike = [e for e in others if e.declared_s == spec.time_s[kind]]
        factor = min((e.mean_s / e.declared_s for e in alike or others), default=1)
        if not spec.timed:
            factor *= _UNTRIED_FACTOR
        return spec.time_s[kind] * factor

    def least_s(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> float:
        """The shortest of its last few runs. The declared time stands in for those not yet made."""
        entry = self.find(pipeline, spec, agent, kind)
        latest_s = entry.latest_s if entry else ()
        if len(latest_s) < _CONVINCING_RUNS:
            return min((spec.time_s[kind], *latest_s))
        return min(latest_s)

    def spread_s(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> float:
        entry = self.find(pipeline, spec, agent, kind)
        return entry.spread_s if entry else 0

    def product_bytes(self, pipeline: str, spec: TaskSpec) -> float:
        entries = self._by_task.get((pipeline, spec.name), {}).values()
        sizes = [entry.product_bytes for entry in entries if entry.product_bytes is not None]
        return sum(sizes) / len(sizes) if sizes else spec.product_bits / 8

    def is_guess(self, pipeline: str, spec: TaskSpec) -> bool:
        """Whether no time was declared, and no run has finished."""
        entries = self._by_task.get((pipeline, spec.name), {}).values()
        return not spec.timed and not any(entry.runs for entry in entries)

    def patience_s(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> float:
        """The running time after which a run is far past its estimate."""
        if self.is_guess(pipeline, spec):
            return _UNTIMED_PATIENCE_S
        time_s = self.time_s(pipeline, spec, agent, kind)
        return 3 * time_s + 4 * self.spread_s(pipeline, spec, agent, kind) + 0.5

    def timeout_s(
        self, pipeline: str, spec: TaskSpec, agent: str, kind: str, *, factor: float
    ) -> float:
        """The limit on one run of a submitted task. `factor` is that of the capability level."""
        if spec.timeout_s is not None:
            return spec.timeout_s
        entry = self.find(pipeline, spec, agent, kind)
        if not spec.timed and not (entry and entry.runs):
            return UNTIMED_TIMEOUT_S
        estimate_s = max(spec.time_s[kind], entry.longest_s if entry else 0)
        return max(MIN_TIMEOUT_S, TIMEOUT_FACTOR * estimate_s * factor)

    def observe(
        self, pipeline: str, spec: TaskSpec, agent: str, kind: str, ran_s: float, size: int
    ) -> None:
        """A run has finished."""
        entry = self._entry(pipeline, spec, agent, kind)
        entry.runs += 1
        weight = 1 / min(entry.runs, _MEMORY)
        entry.longest_s = max(entry.longest_s, ran_s)
        entry.shortest_s = ran_s if entry.shortest_s is None else min(entry.shortest_s, ran_s)
        entry.latest_s = (*entry.latest_s, ran_s)[-_CONVINCING_RUNS:]
        if entry.runs == 2 and entry.mean_s > _COLD * ran_s:
            weight = 1
        elif entry.runs > 1:
            ran_s = min(ran_s, _OUTLIER * entry.mean_s)
            entry.spread_s += (abs(ran_s - entry.mean_s) - entry.spread_s) / min(
                entry.runs - 1, _MEMORY
            )
        entry.mean_s = max(1e-6, entry.mean_s + weight * (ran_s - entry.mean_s))
        before = size if entry.product_bytes is None else entry.product_bytes
        entry.product_bytes = before + weight * (size - before)

    def observe_at_least(
        self, pipeline: str, spec: TaskSpec, agent: str, kind: str, ran_s: float
    ) -> None:
        """A run was stopped because another agent finished first."""
        if ran_s > self.time_s(pipeline, spec, agent, kind):
            entry = self._entry(pipeline, spec, agent, kind)
            entry.mean_s += (ran_s - entry.mean_s) / min(entry.runs + 1, _MEMORY)

    def forget(self, pipeline: str, task: str, agent: str) -> None:
        """Give an agent that was slow a fresh start."""
        if self._by_task.get((pipeline, task), {}).pop(agent, None):
            self._count -= 1

    def _entry(self, pipeline: str, spec: TaskSpec, agent: str, kind: str) -> Learned:
        self.changes += 1
        if entry := self.find(pipeline, spec, agent, kind):
            return entry
        self.forget(pipeline, spec.name, agent)
        if self._count >= MAX_ENTRIES:
            least = min(self.learned(), key=lambda entry: entry.runs)
            self.forget(least.pipeline, least.task, least.agent)
        time_s = self.time_s(pipeline, spec, agent, kind)
        return self._add(Learned(pipeline, spec.name, agent, spec.time_s[kind], time_s))

    def _add(self, entry: Learned) -> Learned:
        self._by_task.setdefault((entry.pipeline, entry.task), {})[entry.agent] = entry
        self._count += 1
        return entry
