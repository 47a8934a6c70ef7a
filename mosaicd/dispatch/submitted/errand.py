"""An order as its helper holds it, and whether that helper may take it at all."""

from dataclasses import dataclass, field

from mosaicd.consensus.world import Job
from mosaicd.dispatch.instructions import (
    holder_of,
)
from mosaicd.dispatch.messages import Order, OrderNews, Phase, Reply, Stage
from mosaicd.dispatch.processors import Processors, Rank, TaskRun
from mosaicd.dispatch.states import WAITING, Tracked
from mosaicd.dispatch.values import Blob, Setup
from mosaicd.fleet.model import RESULT, TaskSpec

_MAX_MS = (1 << 32) - 1


@dataclass(eq=False)
class Errand(Tracked):
    """An order that this agent has taken."""

    owner: str
    order: Order
    job: Job
    specs: list[TaskSpec]
    expires_at: float
    pinned: bool
    missing: set[bytes]  # the parcels that it waits for
    blobs: dict[str, Blob]
    arrived_at: float = 0
    fair_turn_s: float = 0  # the work done for its owner before it, as `Errands` counts that
    stages: list[Stage] = field(default_factory=list)
    run: TaskRun | None = None
    reply: Reply | None = None
    replying: bool = False  # the reply is still in this agent's store
    needless: bool = False  # its owner has released it, and its run is only left to finish

    @property
    def spec(self) -> TaskSpec:
        """The task that is next."""
        return self.specs[len(self.stages)]

    @property
    def holder(self) -> str:
        return holder_of(self.order.token, self.order.number)

    @property
    def key(self) -> bytes:
        """Of its reply's bundle."""
        return f"reply {self.holder}".encode()

    @property
    def rank(self) -> Rank:
        return Rank.OWN if self.order.sole else Rank.FAVOUR

    def news(self, now: float) -> OrderNews:
        """How it stands, as its owner is told."""
        number = self.order.number
        if self.reply and not self.replying:
            return OrderNews(number, Phase.UNKNOWN)
        if self.state is WAITING:
            return OrderNews(number, Phase.AWAITING)
        ran_s = sum(stage.ran_s for stage in self.stages)
        phase = Phase.RUNNING if self.run or self.stages else Phase.QUEUED
        if self.run:
            ran_s += self.run.ran_s(now)
        if self.reply:
            phase = Phase.REPLIED
        size = self.reply.product.size if self.reply and self.reply.product else 0
        return OrderNews(number, phase, _ms(now - self.arrived_at), _ms(ran_s), size)


def _ms(time_s: float) -> int:
    return min(round(1000 * time_s), _MAX_MS)


def misfit(setup: Setup, processors: Processors, owner: str, order: Order) -> str:
    """Why this board's files do not allow an order."""
    job = Job.parse(order.job)
    pipeline = setup.fleet.pipelines.get(job.pipeline)
    if not pipeline or not pipeline.submitted or job.owner != owner:
        return f"its fleet file has no submitted pipeline {job.pipeline}"
    there = set(order.inputs)
    for name, version in zip(order.tasks, order.versions, strict=False):
        spec = pipeline.tasks.get(name)
        if not spec or name == RESULT or not spec.allows(setup.me, owner):
            return f"its fleet file does not let it run {name}"
        if not there.issuperset(spec.needs) or owner not in pipeline.owners:
            return f"its fleet file describes {name} differently"
        if not processors.slots(spec.uses):
            return f"it lacks the processors that {name} uses"
        if version is not None and name in setup.stamps and setup.stamps[name].version != version:
            return f"it has another version of {name}"
        there.add(name)
    return ""
