"""One agent's part of a plan, as steps in seconds of the execute phase."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from mosaicd.consensus.plan import Plan
from mosaicd.consensus.problem import split_task_id
from mosaicd.consensus.world import Job
from mosaicd.fleet.model import Agent, Fleet


@dataclass(frozen=True)
class Step:
    kind: Literal["run", "send", "receive"]
    job: Job
    task: str
    start_s: float
    end_s: float
    time_s: float  # what it should take, which a slot rounds up
    vital: bool = False  # part of this agent's own required work
    reward: float = 0
    peer: Agent | None = None
    number: int = -1  # a transfer's place in the plan, by which its two ends name it
    share: tuple[float, float] = (0, 1)  # of the product's bytes

    def describe(self) -> dict[str, object]:
        return {
            "kind": self.kind,
            "job": str(self.job),
            "task": self.task,
            "start_s": round(self.start_s, 3),
            "end_s": round(self.end_s, 3),
            "peer": self.peer and self.peer.name,
        }


def steps_of(fleet: Fleet, plan: Plan, me: str) -> list[Step]:
    step_s, steps = fleet.timing.step_s, []
    tasks = {task.name: task for task in plan.problem.tasks}

    def is_vital(job: Job) -> bool:
        return job.owner == me and fleet.pipelines[job.pipeline].required

    for run in plan.schedule.runs:
        if run.agent == me:
            job, name = split_task_id(run.task)
            slot = run.start_step * step_s, (run.start_step + run.steps) * step_s
            task = tasks[run.task]
            reward = 0 if fleet.pipelines[job.pipeline].required else task.reward
            steps.append(
                Step("run", job, name, *slot, task.costs[me].time_s, is_vital(job), reward)
            )

    transfers = sorted(plan.schedule.transfers, key=lambda t: (t.start_step, t.sender, t.receiver))
    total: defaultdict[tuple[str, str], float] = defaultdict(float)
    moved = total.copy()
    # Never zero, so that the shares of an empty product still add up to all of it.
    sizes = [max(transfer.size, 1e-9) for transfer in transfers]
    for transfer, size in zip(transfers, sizes, strict=True):
        total[transfer.task, transfer.receiver] += size
    for number, (transfer, size) in enumerate(zip(transfers, sizes, strict=True)):
        key = transfer.task, transfer.receiver
        share = moved[key] / total[key], (moved[key] + size) / total[key]
        moved[key] += size
        if me in (transfer.sender, transfer.receiver):
            job, name = split_task_id(transfer.task)
            start_s, time_s = transfer.start_step * step_s, transfer.steps * step_s
            sends = me == transfer.sender
            steps.append(
                Step(
                    "send" if sends else "receive",
                    *(job, name, start_s, start_s + time_s, time_s, is_vital(job)),
                    peer=fleet.by_name[transfer.receiver if sends else transfer.sender],
                    number=number,
                    share=share,
                )
            )
    return sorted(steps, key=lambda step: step.start_s)


def consumers_elsewhere(fleet: Fleet, plan: Plan, me: str, job: Job, task: str) -> set[str]:
    away = {split_task_id(run.task) for run in plan.schedule.runs if run.agent != me}
    specs = fleet.pipelines[job.pipeline].consumers(task)
    return {spec.name for spec in specs if (job, spec.name) in away}
