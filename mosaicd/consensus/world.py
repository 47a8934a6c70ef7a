"""The records that an agent plans from, and the jobs that they imply."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mosaicd.consensus.record import Carried, Record, pack_record
from mosaicd.fleet.model import REWARD_SLOTS, Fleet, Pipeline


@dataclass(frozen=True, order=True, slots=True)
class Job:
    """The name of one run of a pipeline, written owner/pipeline/cycle.serial."""

    owner: str
    pipeline: str
    cycle: int  # the one in which it began
    serial: int

    def __str__(self) -> str:
        return f"{self.owner}/{self.pipeline}/{self.cycle}.{self.serial}"

    @staticmethod
    def parse(text: str) -> "Job":
        owner, pipeline, numbers = text.split("/")
        cycle, serial = numbers.split(".")
        return Job(owner, pipeline, int(cycle), int(serial))


@dataclass(frozen=True)
class World:
    cycle: int
    members: tuple[int, ...]  # the roster entries that each record's links refer to
    records: Mapping[int, Record]

    @cached_property
    def packed(self) -> list[tuple[int, bytes]]:
        return [(agent, bytes(pack_record(self.records[agent]))) for agent in sorted(self.records)]

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(repr((self.cycle, self.members, self.packed)).encode()).digest()

    @cached_property
    def _place(self) -> Mapping[int, int]:
        return {member: place for place, member in enumerate(self.members)}

    @cached_property
    def fading(self) -> bool:
        return any(record.extension.fading for record in self.records.values())

    def level(self, sender: int, receiver: int) -> int:
        return self.records[receiver].links[self._place[sender]]

    def neighbours(self, agent: int) -> list[int]:
        """Those joined to it both ways. A product needs that, for its acknowledgements."""
        return [
            other
            for other in sorted(self.records)
            if other != agent and self.level(agent, other) and self.level(other, agent)
        ]

    def around(self, agent: int) -> "World":
        """The part that `agent` can work with: all that two-way links lead to."""
        reached = [agent]
        for member in reached:
            reached += [other for other in self.neighbours(member) if other not in reached]
        return World(self.cycle, self.members, {m: self.records[m] for m in sorted(reached)})


@dataclass
class Work:
    """What is left of one job."""

    pipeline: Pipeline
    factors: dict[str, float]  # of the reward, for each task on offer
    cycles_left: int  # after this one
    spent: set[str] = field(default_factory=set)
    holders: dict[str, list[str]] = field(default_factory=dict)


def to_mask(pipeline: Pipeline, tasks: set[str]) -> int:
    return sum(1 << place for place, task in enumerate(pipeline.tasks) if task in tasks)


def _from_mask(pipeline: Pipeline, mask: int) -> list[str]:
    return [task for place, task in enumerate(pipeline.tasks) if mask >> place & 1]


def jobs_of(fleet: Fleet, world: World) -> dict[Job, Work]:
    jobs: dict[Job, Work] = {}
    for index, record in sorted(world.records.items()):
        holder = fleet.agents[index].name
        resumed = set()
        for carried in record.extension.carried:
            if job := _carried_job(fleet, carried, holder):
                pipeline = fleet.pipelines[job.pipeline]
                factors = dict.fromkeys(pipeline.tasks, 1.0)
                work = jobs.setdefault(job, Work(pipeline, factors, carried.cycles_left))
                work.cycles_left = min(work.cycles_left, carried.cycles_left)
                work.spent.update(_from_mask(pipeline, carried.spent))
                for task in _from_mask(pipeline, carried.held):
                    work.holders.setdefault(task, []).append(holder)
                resumed.add(pipeline.name)

        first = record.extension.generation * REWARD_SLOTS
        for pipeline in fleet.owned(holder):
            if pipeline.required and pipeline.name not in resumed:
                job = Job(holder, pipeline.name, world.cycle, first)
                jobs[job] = _fresh(fleet, pipeline, dict.fromkeys(pipeline.tasks, 1))
        for slot, level in zip(fleet.slots(holder), record.rewards, strict=False):
            if level:
                job = Job(holder, slot.pipeline, world.cycle, first + slot.instance)
                work = jobs.setdefault(job, _fresh(fleet, fleet.pipelines[slot.pipeline], {}))
                work.factors[slot.task] = fleet.reward_factors[level]
    return jobs


def _fresh(fleet: Fleet, pipeline: Pipeline, factors: dict[str, float]) -> Work:
    return Work(pipeline, factors, int(pipeline.expiry_s / fleet.timing.period_s + 1e-9) - 1)


def _carried_job(fleet: Fleet, carried: Carried, holder: str) -> Job | None:
    if carried.owner >= len(fleet.agents) or carried.pipeline >= len(fleet.pipelines):
        return None
    owner = fleet.agents[carried.owner].name
    pipeline = list(fleet.pipelines.values())[carried.pipeline]
    # Only the owner resumes required work, which keeps it to one live job of each pipeline.
    if pipeline.submitted or (pipeline.required and holder != owner):
        return None
    return Job(owner, pipeline.name, carried.cycle, carried.serial)
