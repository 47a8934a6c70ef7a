"""Feeds the dispatcher what happens, and has each of its instructions carried out."""

import contextlib
from collections.abc import Callable
from typing import NoReturn, assert_never

import trio

from mosaicd.consensus.world import Job
from mosaicd.dispatch import instructions
from mosaicd.dispatch.dispatcher import Dispatcher
from mosaicd.dispatch.estimates import Learned
from mosaicd.dispatch.instructions import EndExecute, Instruction, holder_of
from mosaicd.dispatch.stimuli import Configured
from mosaicd.dispatch.submitted.owner import MAX_JOBS
from mosaicd.dispatch.values import Setup
from mosaicd.events import DiskFailed
from mosaicd.execution.courier import Courier
from mosaicd.execution.desk import JobDesk, Terms
from mosaicd.execution.event_bus import EventBus
from mosaicd.execution.inbox import Inbox
from mosaicd.execution.runners import Runner
from mosaicd.execution.runs import TaskRunner
from mosaicd.execution.state import Stores
from mosaicd.execution.wakeup import Condition
from mosaicd.fleet.model import Fleet

_MIN_SLEEP_S = 1e-4
_SAVE_ESTIMATES_S = 10.0


class Driver:
    def __init__(
        self,
        setup: Setup,
        state: Stores,
        events: EventBus,
        nursery: trio.Nursery,
        *,
        runner: Runner,
        random_bits: Callable[[int], int],
    ) -> None:
        self.state = state
        self.events = events
        self.setup = setup
        self.inbox = inbox = Inbox()
        ledger = state.ledger
        learned = ledger.note("estimates", list[Learned]) or []
        self.dispatcher = Dispatcher(trio.current_time(), setup, random_bits(32), learned)
        self.courier = Courier(nursery, ledger, state.products, state.blobs, inbox, events)
        me = setup.me.name
        self.desk = JobDesk(me, self._fleet, ledger, state.blobs, inbox, events, random_bits)
        self._runs = TaskRunner(
            me,
            self._fleet,
            state.folder / "work",
            nursery,
            runner=runner,
            ledger=ledger,
            products=state.products,
            blobs=state.blobs,
            inbox=inbox,
            events=events,
            save=self._save,
        )
        self.missed_required = False  # in the last execute phase
        self._executed: EndExecute | None = None
        self._execute_ended = Condition()
        self._learned = Condition()
        self._saved_changes = 0
        self._restore()

    def configure(self, setup: Setup) -> None:
        if setup != self.setup:
            self.setup = setup
            self.inbox.put(Configured(setup))

    def is_open(self, job: Job, token: int) -> bool:
        ticket = self.dispatcher.jobs.queues.tickets.get(job)
        return ticket is not None and ticket.token == token

    async def wait_executed(self) -> EndExecute:
        """Until the dispatcher is through with the advice that it was last given."""
        await self._execute_ended.until(lambda: self._executed)
        executed = self._executed
        assert executed is not None
        self._executed = None
        return executed

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.desk.run)
                nursery.start_soon(self._keep_estimates)
                await self._dispatch()
        finally:
            self._save_estimates()

    async def _dispatch(self) -> NoReturn:
        dispatcher = self.dispatcher
        deadline = trio.current_time()
        while True:
            happened = await self.inbox.take(deadline)
            for instruction in dispatcher.handle(trio.current_time(), *happened):
                try:
                    self._carry_out(instruction)
                except OSError as error:
                    self.events.emit(DiskFailed(str(error)))
            if dispatcher.estimates.changes != self._saved_changes:
                self._learned.notify()
            deadline = max(dispatcher.deadline(), dispatcher.context.now + _MIN_SLEEP_S)

    def _carry_out(self, instruction: Instruction) -> None:
        now = self.dispatcher.context.now
        match instruction:
            case instructions.StartRun():
                self._runs.start(instruction, now)
            case instructions.EndJob():
                self.desk.end(instruction)
            case instructions.Tell(peer, message):
                self.courier.tell(peer, message)
            case instructions.SendLetter():
                self.courier.send_letter(instruction)
            case instructions.SaveJob() | instructions.SaveErrand():
                self._save(instruction)
            case instructions.DropBlobs(holder, names):
                self.state.blobs.drop(holder, names)
            case instructions.ForgetErrand(order):
                self.state.errands.forget(order)
            case instructions.Emit(event):
                self.events.emit(event, now)
            case instructions.PauseRun(run):
                self._runs.set_paused(run, True, now)
            case instructions.ResumeRun(run):
                self._runs.set_paused(run, False, now)
            case instructions.StopRun():
                self._runs.stop(instruction, now)
            case instructions.TimeOutRun(run, reason):
                self._runs.time_out(run, reason, now)
            case instructions.SendProduct():
                self.courier.send_product(instruction)
            case instructions.HoldTransfer(key):
                self.courier.hold(key)
            case instructions.Recall(key):
                self.courier.recall(key)
            case instructions.SetRoute(destination, next_hop):
                self.courier.set_route(destination, next_hop)
            case instructions.Submit(name):
                self._submit_own(name)
            case instructions.EndExecute():
                self._executed = instruction
                self.missed_required = instruction.missed_required
                self._execute_ended.notify()
            case _:
                assert_never(instruction)

    def _submit_own(self, name: str) -> None:
        pipeline = self._fleet().pipelines.get(name)
        if pipeline and pipeline.every_s and len(self.dispatcher.jobs.queues.tickets) < MAX_JOBS:
            self.desk.accept(pipeline, {}, Terms())

    def _save(self, saved: instructions.SaveJob | instructions.SaveErrand) -> None:
        if isinstance(saved, instructions.SaveJob):
            self.desk.save(saved)
        else:
            self.state.errands.save(saved)

    def _restore(self) -> None:
        """Hand the dispatcher what the ledger holds, and delete the blobs that nothing holds."""
        holders = set(self.desk.restore())
        for errand in self.state.errands.restore():
            holders.add(holder_of(errand.order.token, errand.order.number))
            self.inbox.put(errand)
        for holder in self.state.blobs.holders():
            if holder not in holders:
                self.state.blobs.drop(holder)

    async def _keep_estimates(self) -> NoReturn:
        while True:
            await self._learned.wait()
            await trio.sleep(1)  # a burst of jobs is saved once
            self._save_estimates()
            await trio.sleep(_SAVE_ESTIMATES_S)
            self._save_estimates()

    def _save_estimates(self) -> None:
        estimates = self.dispatcher.estimates
        if estimates.changes != self._saved_changes:
            self._saved_changes = estimates.changes
            with contextlib.suppress(OSError):  # they are learned again
                self.state.ledger.set_note("estimates", estimates.learned())

    def _fleet(self) -> Fleet:
        return self.setup.fleet
