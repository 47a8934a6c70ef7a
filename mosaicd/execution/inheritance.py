"""Takes over the submitted jobs of release 0.1.0, which travelled like recurring ones.

There, whoever held a product carried its job on. Now the owner answers for it. So each such
product goes back to its owner, who moves it into the table of submitted jobs. That serves the
ledger that was left here, and the bundles that come from boards not upgraded yet.
"""

from collections.abc import Callable
from typing import NoReturn

import trio

from mosaicd.consensus.world import Job
from mosaicd.dispatch.instructions import holder_of
from mosaicd.dispatch.stimuli import Recovered
from mosaicd.dispatch.values import Blob, Progress
from mosaicd.events import DiskFailed
from mosaicd.execution.driver import Driver
from mosaicd.execution.files import link_or_copy
from mosaicd.execution.job_table import OPEN, JobRecord
from mosaicd.execution.ledger import JobState
from mosaicd.fleet.model import RESULT, Fleet, Pipeline
from transports import StoreFull

_FAILURE_KEPT_S = 3600.0
_RETURN_AFTER_S = 5.0


class Inheritance:
    def __init__(self, driver: Driver, random_bits: Callable[[int], int]) -> None:
        self._driver = driver
        self._state = driver.state
        self._random_bits = random_bits
        self._arrived = trio.Event()

    def notify(self) -> None:
        self._arrived.set()

    async def adopt_own(self) -> None:
        """Move this agent's own jobs. That takes no network, so it is done before any request."""
        for job, state, pipeline in self._jobs():
            if job.owner == self._driver.setup.me.name:
                await self._adopt(job, state, pipeline)

    async def run(self, fleet: Fleet) -> NoReturn:
        while True:
            self._arrived = trio.Event()
            try:
                await self.adopt_own()
                await self._hand_back(fleet)
                await self._arrived.wait()
            except trio.ClosedResourceError:
                await trio.sleep_forever()  # the next network's run goes on with it
            except (OSError, StoreFull) as error:
                self._driver.events.emit(DiskFailed(str(error)))
                await trio.sleep(fleet.timing.period_s)

    async def _hand_back(self, fleet: Fleet) -> None:
        others = fleet.by_name.keys() - {self._driver.setup.me.name}
        jobs = [(job, state) for job, state, _ in self._jobs() if job.owner in others]
        products = [(job, task) for job, state in jobs for task in sorted(state.held)]
        if products:
            # 0.1.0 deletes a product just after posting it, also if it has come back by then.
            await trio.sleep(min(fleet.timing.period_s, _RETURN_AFTER_S))
        for job, task in products:
            if self._state.products.holds(job, task):
                await self._driver.courier.post(job, task, job.owner)
                self._state.products.drop(job, [task])

    def _jobs(self) -> list[tuple[Job, JobState, Pipeline]]:
        pipelines = self._driver.setup.fleet.pipelines
        ledger = self._state.ledger
        return [
            (job, state, pipeline)
            for job, state in sorted(ledger.jobs.items())
            if (pipeline := pipelines.get(job.pipeline)) and pipeline.submitted
            if ledger.life_s(job) > 0
        ]

    async def _adopt(self, job: Job, state: JobState, pipeline: Pipeline) -> None:
        ledger = self._state.ledger
        desk = self._driver.desk
        row = desk.table.find(job)
        held = state.held  # more may arrive meanwhile, and those wait for the next round
        if row is None:
            record = self._record(job, state, pipeline)
            await self._move_products(job, state, record.token)
            ending, forget_s = OPEN, None
            if RESULT in held:
                ending, forget_s = "done", ledger.steady_s() + ledger.life_s(job)
            elif state.failure:
                ending, forget_s = "failed", ledger.steady_s() + _FAILURE_KEPT_S
            ledger.database.write(desk.table.saving(record, ending, forget_s))
            if ending == OPEN:
                desk.resume(record, pipeline.inputs)
            else:
                desk.table.ended += 1
        elif row.state == OPEN:
            for task, blob in (await self._move_products(job, state, row.record.token)).items():
                self._driver.inbox.put(Recovered(job, task, blob))
        await ledger.database.sync()
        self._state.products.drop(job, held)
        if not state.products:  # else a product is still arriving in parts
            ledger.forget(job)

    def _record(self, job: Job, state: JobState, pipeline: Pipeline) -> JobRecord:
        ledger = self._state.ledger
        fleet = self._driver.setup.fleet
        spent = [spec for spec in pipeline.tasks.values() if spec.name in state.spent]
        pinned = [spec for spec in spent if spec.name != RESULT and fleet.pinned(spec, job.owner)]
        return JobRecord(
            job=str(job),
            token=self._random_bits(60),
            submitted=fleet.timing.start_s(job.cycle),
            submitted_s=ledger.steady_s(),
            expires_s=state.expires_s,
            expires_wall_s=state.expires_wall_s,
            progress=Progress({s.name: fleet.places(s, job.owner)[0].name for s in pinned}),
            reason=state.failure,
        )

    async def _move_products(self, job: Job, state: JobState, token: int) -> dict[str, Blob]:
        blobs = self._state.blobs
        moved = {}
        for task in sorted(state.held):
            copy = self._state.folder / "work" / "inherited"
            copy.unlink(missing_ok=True)
            link_or_copy(self._state.products.path(job, task), copy)
            with blobs.draft() as draft:
                await draft.take_over(copy)
                if draft.blob().digest.hex() == state.products[task].digest:
                    moved[task] = blobs.put(holder_of(token), task, draft.blob(), draft)
            copy.unlink(missing_ok=True)
        await blobs.sync(moved.values())
        return moved
