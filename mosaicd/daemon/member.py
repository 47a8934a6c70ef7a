"""An agent's time under one fleet file: its network, and its cycles one after another."""

import contextlib
from collections.abc import Callable
from typing import NoReturn

import trio

from mosaicd.consensus.flood import Airtime
from mosaicd.consensus.peers import Life
from mosaicd.consensus.wire import Kind, WireError
from mosaicd.daemon.config import Config
from mosaicd.daemon.cycle import Cycle, CycleTools
from mosaicd.daemon.host import Host
from mosaicd.daemon.neighbourhood import Neighbourhood
from mosaicd.daemon.recorder import Recorder
from mosaicd.daemon.settings import Settings
from mosaicd.dispatch.stimuli import ExecuteExpected, Heard
from mosaicd.events import ClockStepped, DiskFailed
from mosaicd.execution.carried import CarriedJobs
from mosaicd.execution.driver import Driver
from mosaicd.execution.ending import first_cause
from mosaicd.execution.reception import Reception
from mosaicd.fleet.units import show_time
from transports import SEAL_OVERHEAD_BYTES, Node, Socket
from transports.config import IP_UDP_BYTES

_HEAD_BYTES = 2048
_FOR_THE_DISPATCHER = (Kind.HEARTBEAT, Kind.JOBS)


class Member:
    def __init__(
        self,
        config: Config,
        host: Host,
        socket: Socket,
        *,
        driver: Driver,
        settings: Settings,
        on_inherited: Callable[[], None],
        policy: Callable[[], str],
        life: Callable[[], Life],
        began: float,
        resumes_s: float | None,
    ) -> None:
        """`began` is when the daemon started.

        After a change of its files, `resumes_s` is the start of the cycle that was put off for it.
        """
        self.fleet = fleet = config.fleet
        self.me = config.me
        self._host = host
        self._resumes_s = resumes_s
        self._driver = driver
        self._events = driver.events
        self.node = Node(
            config.node_config(durable=host.durable),
            socket,
            wall_s=host.wall_s,
            steady_s=driver.state.ledger.steady_s,
            on_control=self._on_control,
        )
        self.links = Neighbourhood(self.node, settings, driver, host.wall_s, life)
        self._reception = Reception(fleet, self.node, driver, on_inherited)
        self.carried = CarriedJobs(fleet, self.me, driver)
        self._tools = CycleTools(
            driver=driver,
            carried=self.carried,
            links=self.links,
            recorder=Recorder(driver, settings, self.links, self.carried),
            solver=host.solver,
            airtime=Airtime(self.node.max_control_bytes, SEAL_OVERHEAD_BYTES + IP_UDP_BYTES),
            policy=policy,
            quiet_until=began + 2 * fleet.timing.clock_tolerance_s,
        )
        self.cycle: Cycle | None = None  # the latest to have opened
        self.executing: Cycle | None = None  # the latest to have reached its execute phase
        self.last: Cycle | None = None  # the latest to have ended
        self.garbled = 0
        self._advanced_at = trio.current_time()

    def advancing(self) -> bool:
        """Whether the cycle is where the clock says that it should be."""
        timing = self.fleet.timing
        due = self._advanced_at
        if cycle := self.cycle:  # once it is over, the wait for the next one takes up the count
            due = cycle.ends.get(cycle.phase, max(due, cycle.ends["execute"]))
        return trio.current_time() < due + timing.broadcast_s + timing.grace_s

    def bundle_heads(self) -> list[bytes]:
        """The first bytes of each stored bundle, which tell the testbed what is in transit."""
        heads = []
        for bundle in self.node.bundles():
            with self.node.open_payload(bundle.id) as payload:
                heads.append(payload.read(_HEAD_BYTES))
        return heads

    async def run(self, carry_on: Callable[[float], bool]) -> None:
        """Until `carry_on`, asked just before each cycle with its start time, says no."""
        connected = self._driver.courier.connected(self.fleet, self.node)
        async with connected, trio.open_nursery() as nursery:
            nursery.start_soon(self.node.run)
            nursery.start_soon(self._reception.run)
            nursery.start_soon(self.links.run)
            nursery.start_soon(self._watch_clock)
            async with trio.open_nursery() as executing:
                while opening := await self._next_opening(carry_on):
                    cycle = Cycle(self._tools, *opening, previous=self.cycle)
                    self.cycle = cycle
                    await executing.start(self._run_cycle, cycle)
            nursery.cancel_scope.cancel()

    async def _run_cycle(self, cycle: Cycle, task_status: trio.TaskStatus[None]) -> None:
        """The next cycle may open when this one is over or, with overlap, once it is planned."""
        overlapping = False
        try:
            await cycle.prepare()
            self.executing = cycle
            if overlapping := self.fleet.timing.overlap:
                task_status.started()
            await cycle.execute()
        except* OSError as errors:  # a full or failing disk; the next cycle tries again
            self._events.emit(DiskFailed(str(first_cause(errors))))
            cycle.abandon()
        self.last = cycle
        if not overlapping:
            task_status.started()

    async def _next_opening(self, carry_on: Callable[[float], bool]) -> tuple[int, float] | None:
        timing = self.fleet.timing
        wall_s = self._host.wall_s
        late_s = self._allowed_lateness_s()
        asked = False
        announced = None
        while True:
            self._advanced_at = trio.current_time()
            number = timing.cycle_at(wall_s() - late_s) + 1
            if self._has_just_opened(number):
                number += 1
            wait_s = timing.start_s(number) - wall_s()
            if announced != number:
                announced = number
                self._driver.inbox.put(ExecuteExpected(self._advanced_at + wait_s + timing.lead_s))
            if wait_s <= timing.slack_s / 2 + 1e-3 and not asked:
                asked = True
                if not carry_on(timing.start_s(number)):
                    return None
            if wait_s <= 1e-3:
                await trio.lowlevel.checkpoint()
                return number, self._advanced_at + wait_s
            late_s = timing.broadcast_s / 4 if self.cycle or wait_s <= timing.broadcast_s else 0
            # In short naps, since the wall clock may step meanwhile.
            await trio.sleep(
                min(wait_s if asked else wait_s - timing.slack_s / 2, timing.broadcast_s)
            )

    def _allowed_lateness_s(self) -> float:
        """A cycle may open a little late, say after one that used all of its time."""
        timing = self.fleet.timing
        little_s = timing.broadcast_s / 4
        if self.cycle:
            return little_s
        if self._resumes_s is None:
            return 0
        # With overlap, the old files were still in use while this cycle was to be planned.
        # Its required work is due all the same.
        put_off_s = self._host.wall_s() - self._resumes_s + 1e-3
        return max(little_s, min(put_off_s, timing.lead_s + timing.grace_s))

    def _has_just_opened(self, number: int) -> bool:
        """The clock has gone back a little. After a longer step, the cycle is run anew."""
        if self.cycle is None or self.cycle.number != number:
            return False
        timing = self.fleet.timing
        opens = trio.current_time() + timing.start_s(number) - self._host.wall_s()
        return opens - self.cycle.opens < timing.period_s / 2

    async def _watch_clock(self) -> NoReturn:
        timing = self.fleet.timing
        driver = self._driver

        def offset_s() -> float:
            return self._host.wall_s() - trio.current_time()

        while True:
            before_s = offset_s()
            matters = bool(self.node.bundles(1) or driver.dispatcher.jobs.queues.tickets)
            with contextlib.suppress(OSError):  # the cycle reports a failing disk
                driver.state.ledger.mark_time(matters=matters)
            await trio.sleep(timing.grace_s)
            step_s = offset_s() - before_s
            if abs(step_s) > timing.clock_tolerance_s:
                self._events.emit(ClockStepped(round(step_s, 3)))
                with contextlib.suppress(OSError):
                    driver.desk.clock_was_set()
                if self.cycle:
                    self.cycle.alarm("clock_step", f"the clock stepped by {show_time(step_s)}")

    def _on_control(self, node: int, message: bytes) -> None:
        agent = self.fleet.by_node[node]
        try:
            if message[0] in _FOR_THE_DISPATCHER:
                self._driver.inbox.put(Heard(agent.name, message))
            elif message[0] == Kind.GREETING:
                self.links.receive(agent.index, message)
            elif self.cycle:
                excluded = message[0] == Kind.RECORDS and self.links.excluded(agent.index)
                if not excluded:
                    self.cycle.receive(agent.index, message)
        except WireError:
            self.garbled += 1
