"""Which jobs an agent carries into the next cycle, passes on, or lets go."""

from collections.abc import Collection, Mapping
from pathlib import Path

from mosaicd.consensus.record import MAX_CARRIED, Carried
from mosaicd.consensus.world import Job, to_mask
from mosaicd.execution.courier import Courier
from mosaicd.execution.events import Events
from mosaicd.execution.ledger import JobState, Ledger
from mosaicd.execution.products import Products
from mosaicd.fleet.model import ANY, INPUT, RESULT, Agent, Fleet, Pipeline, TaskSpec
from transports import StoreFull

# For each product that was sent on, the tasks that the plan has other agents make of it.
Handed = Mapping[tuple[Job, str], Collection[str]]


def tasks_left(pipeline: Pipeline, held: Collection[str]) -> list[TaskSpec]:
    """What finishing the job takes, going on from the furthest products held."""
    wanted = {name for name in pipeline.tasks if not pipeline.consumers(name)}
    for name, task in reversed(list(pipeline.tasks.items())):
        if name in wanted and name not in held:
            wanted.update(task.needs)
    return [task for name, task in pipeline.tasks.items() if name in wanted and name not in held]


class Jobs:
    def __init__(
        self,
        fleet: Fleet,
        me: Agent,
        ledger: Ledger,
        products: Products,
        courier: Courier,
        events: Events,
    ) -> None:
        self._fleet, self._me, self._ledger = fleet, me, ledger
        self._products, self._courier, self._events = products, courier, events
        for job, state in ledger.jobs.items():
            pipeline = fleet.pipelines.get(job.pipeline)
            # After a reboot nobody knows how stale a drive command is.
            if pipeline and pipeline.required and ledger.rebooted:
                products.drop(job, state.products)

    async def submit(self, pipeline: Pipeline, cycle: int, file: Path) -> Job:
        serial = self._ledger.note("submitted", 0) + 1
        self._ledger.set_note("submitted", serial)
        job = Job(self._me.name, pipeline.name, cycle, serial % (1 << 32))
        self._products.open_job(job, pipeline.expiry_s + self._fleet.timing.period_s)
        product = await self._products.adopt(job, INPUT, file)
        self._events.emit("job_submitted", job=str(job), digest=product.digest)
        return job

    def carried(self) -> tuple[Carried, ...]:
        """For this agent's record: required jobs first, then the most nearly finished."""
        timing = self._fleet.timing
        needed_s = timing.period_s - timing.slack_s - timing.clock_tolerance_s
        ranked = []
        for job, state in self._ledger.jobs.items():
            pipeline = self._pipeline(job)
            if (
                pipeline
                and self._ledger.life_s(job) >= needed_s
                and self._wanted(pipeline, state)
                and (not pipeline.required or self._resumable(job, pipeline, state))
            ):
                left = len(pipeline.tasks) - len(state.spent)
                ranked.append((not pipeline.required, left, state.expires_s, job))
        carried, resumed = [], set()
        for *_, job in sorted(ranked):
            pipeline, state = self._fleet.pipelines[job.pipeline], self._ledger.jobs[job]
            if pipeline.required and pipeline.name in resumed:
                continue
            resumed.add(pipeline.name)
            owner = self._fleet.by_name[job.owner].index
            place = list(self._fleet.pipelines).index(job.pipeline)
            held = state.held if pipeline.required else self._wanted(pipeline, state)
            masks = to_mask(pipeline, held), to_mask(pipeline, state.spent)
            carried.append(Carried(owner, place, job.cycle, job.serial, *masks))
        return tuple(carried[:MAX_CARRIED])

    def settle(self, handed: Handed, restarted: Collection[Job]) -> None:
        """After a cycle: let go of what is used up, passed on, replaced or expired."""
        for job, state in sorted(self._ledger.jobs.items()):
            pipeline, life_s = self._pipeline(job), self._ledger.life_s(job)
            if life_s <= 0:
                if pipeline and not pipeline.required and self._wanted(pipeline, state):
                    self._events.emit("job_expired", job=str(job), owner=job.owner)
                self._products.drop(job, state.products)
                # The marks on its pinned tasks must outlast every other agent's copy of the job.
                if life_s < -self._fleet.timing.period_s:
                    self._ledger.forget(job)
            elif pipeline and pipeline.required:
                replaced = any(j != job and j.pipeline == job.pipeline for j in restarted)
                if job.owner != self._me.name or replaced or not tasks_left(pipeline, state.held):
                    self._products.drop(job, state.products)
            elif pipeline:
                done = [
                    task
                    for task in state.held - {RESULT}
                    if self._pending(pipeline, state, task) <= set(handed.get((job, task), ()))
                ]
                self._products.drop(job, done)

    async def post_to_absent(self, present: Collection[int], nearest: Collection[int]) -> None:
        """Send off each product whose next tasks can run only on an agent that is not present.

        `nearest` are the destinations that a route is known to.
        """
        for job, state in sorted(self._ledger.jobs.items()):
            pipeline = self._pipeline(job)
            if not pipeline or pipeline.required or self._ledger.life_s(job) <= 0:
                continue
            for task in sorted(self._wanted(pipeline, state)):
                specs = [pipeline.tasks[name] for name in self._pending(pipeline, state, task)]
                places = [self._fleet.places(spec, job.owner) for spec in specs]
                if any(spec.runs_on == ANY for spec in specs) or any(
                    agent.index in present for agents in places for agent in agents
                ):
                    continue
                # With several candidates and no route, it waits here for whichever comes first.
                choices = [[a for a in p if len(p) == 1 or a.index in nearest] for p in places]
                if all(choices):
                    try:
                        for agent in sorted({c[0] for c in choices}, key=lambda a: a.index):
                            await self._courier.post(job, task, agent)
                    except StoreFull:
                        return
                    self._products.drop(job, [task])

    def _pipeline(self, job: Job) -> Pipeline | None:
        """None when a new fleet file no longer has it. The job is then left to expire."""
        pipeline = self._fleet.pipelines.get(job.pipeline)
        return pipeline if pipeline and job.owner in pipeline.owners else None

    @staticmethod
    def _pending(pipeline: Pipeline, state: JobState, task: str) -> set[str]:
        return {spec.name for spec in pipeline.consumers(task)} - state.spent

    def _wanted(self, pipeline: Pipeline, state: JobState) -> set[str]:
        return {task for task in state.held if self._pending(pipeline, state, task)}

    def _resumable(self, job: Job, pipeline: Pipeline, state: JobState) -> bool:
        left = tasks_left(pipeline, state.held)
        return job.owner == self._me.name and not any(task.name in state.spent for task in left)
