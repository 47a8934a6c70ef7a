"""One cycle: broadcast, plan, execute. It starts nothing itself, but advises the dispatcher.

Every deadline in it is on the monotonic clock.
"""

import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass

import trio

from mosaicd.consensus.agreement import Agreement
from mosaicd.consensus.clusters import Clustering
from mosaicd.consensus.flood import Airtime, Flood
from mosaicd.consensus.pacing import channel_share_bps, repeat_s
from mosaicd.consensus.plan import Plan, PlanError, checked_plan
from mosaicd.consensus.problem import build_problem
from mosaicd.consensus.record import Caution, Record
from mosaicd.consensus.streams import stream_problem
from mosaicd.consensus.warm_start import start_from
from mosaicd.consensus.wire import Kind, cycle_tag
from mosaicd.consensus.world import Job, Work, World, jobs_of
from mosaicd.daemon.advising import advise, handed_on, own_shares, processor_loads
from mosaicd.daemon.neighbourhood import Neighbourhood
from mosaicd.daemon.question import Answer, PlanQuestion, SharesQuestion
from mosaicd.daemon.recorder import Recorder
from mosaicd.daemon.solver import Solve, Solver
from mosaicd.dispatch.planned.advice import steps_of
from mosaicd.dispatch.stimuli import Alarm, PlanAdvised, SharesAdvised
from mosaicd.events import (
    CycleEnded,
    CycleStarted,
    Event,
    PlanAdopted,
    PlanHeld,
    PlanRejected,
    Solved,
)
from mosaicd.execution.carried import CarriedJobs
from mosaicd.execution.driver import Driver
from mosaicd.execution.wakeup import Machine, Pump
from mosaicd.planning import ProblemError
from mosaicd.planning.steady.shares import FleetShares
from mosaicd.planning.steady.streams import StreamProblem

_REPAIRS_PER_BROADCAST = 25
_SHARES_CYCLES = 1.2  # how long shares are followed if no new ones come


@dataclass(frozen=True)
class CycleTools:
    """What lasts from one cycle to the next."""

    driver: Driver
    carried: CarriedJobs
    links: Neighbourhood
    recorder: Recorder
    solver: Solver
    airtime: Airtime
    policy: Callable[[], str]
    quiet_until: float  # a cycle that opens before this may have opened once already


class Cycle:
    def __init__(
        self, tools: CycleTools, number: int, opens: float, *, previous: "Cycle | None"
    ) -> None:
        self._tools = tools
        self.number = number
        self.opens = opens
        self._previous = previous
        self._driver = tools.driver
        self._fleet = tools.driver.setup.fleet
        self._me = tools.driver.setup.me
        timing = self._fleet.timing
        self.ends = {
            "broadcast": opens + timing.broadcast_s,
            "plan": opens + timing.lead_s,
            "execute": opens + timing.lead_s + timing.execute_s,
        }
        self.phase = "broadcast"
        self.head: int | None = None  # of its cluster
        self.plan: Plan | None = None
        self.jobs: Mapping[Job, Work] = {}  # that its world has work for
        self.streams: StreamProblem | None = None
        self.shares: FleetShares | None = None
        self.missed_required = False
        self._pumps: dict[int, Pump] = {}
        self._alarms: list[Alarm] = []
        self._reason: str | None = None
        self._next_hops: dict[int, int] = {}
        self._nearest: set[int] = set()
        self._world: World | None = None
        self._source = 0  # the agent that its plan came from
        self._withheld: list[Event] | None = []  # until the cycle before has ended
        self._over = trio.Event()

    @property
    def reason(self) -> str | None:
        """Why the watchdog first fired."""
        follower = self._driver.dispatcher.follower
        if follower and follower.agenda.advice.starts == self.ends["plan"]:
            return follower.agenda.reason or self._reason
        return self._reason

    @property
    def mode(self) -> str | None:
        if self.phase in ("broadcast", "plan"):
            return None
        if self.reason or self.plan is None:
            return "contingency"
        return "shared" if len(self.plan.world.records) > 1 else "solo"

    def receive(self, sender: int, message: bytes) -> None:
        if pump := self._pumps.get(message[0]):
            pump.receive(sender, message)

    def alarm(self, cause: str, reason: str) -> None:
        if self.phase == "execute":
            self._driver.inbox.put(Alarm(cause, reason))
        else:
            self._alarms.append(Alarm(cause, reason))

    async def prepare(self) -> None:
        """The broadcast and plan phases."""
        tools = self._tools
        if not self._fleet.timing.overlap:
            self._begin_telling()
        record, repeated = self._record()
        me = self._me.index
        world = World(self.number, (me,), {me: record.among([me])})
        due = {
            str(job): [task.name for task in work.pipeline.tasks_left(work.holders)]
            for job, work in jobs_of(self._fleet, world).items()
            if work.pipeline.required
        }
        self._tell(CycleStarted(record.extension.wary, due))
        # Peers may hold a record of this agent's for this cycle already, so it sends no second one.
        is_new = not repeated and self.opens >= tools.quiet_until
        if is_new and trio.current_time() < self.ends["broadcast"]:
            world = await self._broadcast(record)
        await trio.sleep_until(self.ends["broadcast"])
        tools.links.route(world, self._next_hops)
        self.phase = "plan"
        await self._agree(world)
        self._world = self.plan.world if self.plan else world
        self.jobs = jobs_of(self._fleet, self._world)
        if self._previous:
            await self._previous._over.wait()

    async def execute(self) -> None:
        tools = self._tools
        driver = self._driver
        assert self._world is not None
        self._previous = None
        self._begin_telling()
        self.phase = "execute"
        recorded = self._world.records[self._me.index].extension.caution
        advice = advise(
            driver,
            self._world,
            self.plan,
            self.jobs,
            starts=self.ends["plan"],
            caution=Caution(max(recorded, tools.recorder.caution())),
            wary=driver.missed_required,
            policy=tools.policy(),
        )
        driver.inbox.put(PlanAdvised(advice))
        for alarm in self._alarms:
            driver.inbox.put(alarm)
        self._reason = self._alarms[0].reason if self._alarms else None
        if self.plan:
            self._announce(self.plan)
        executed = await driver.wait_executed()
        self._reason = executed.reason
        self.missed_required = executed.missed_required
        if executed.disturbed:
            tools.recorder.note_disturbance()
        handed = handed_on(self._fleet, self.plan, self._me.name, executed.sent)
        tools.carried.settle(handed, self.jobs)
        await tools.carried.post_to_absent(self._world.records, self._nearest)
        self.phase = "idle"
        ended = CycleEnded(
            mode=self.mode,
            reason=self.reason,
            plan_digest=self.plan.digest if self.plan else None,
            idle=not (self.reason or (self.plan and self.plan.schedule.runs)),
            required_done=not self.missed_required,
        )
        self._tell(ended)
        self._over.set()

    def abandon(self) -> None:
        """The disk has failed under it."""
        self.phase = "idle"
        self.missed_required = True
        self._driver.missed_required = True
        is_alone = self._previous is None or self._previous._over.is_set()
        self._previous = None
        self._over.set()
        if is_alone:  # or this would drop what the cycle before is still working on
            with contextlib.suppress(OSError):
                self._tools.carried.settle({}, {})  # what has expired may make the room

    def _tell(self, event: Event) -> None:
        if self._withheld is None:
            self._driver.events.emit(event)
        else:
            self._withheld.append(event)

    def _begin_telling(self) -> None:
        """Cycles may overlap, but their events do not."""
        withheld = self._withheld or ()
        self._withheld = None
        self._driver.events.cycle = self.number
        for event in withheld:
            self._tell(event)

    def _record(self) -> tuple[Record, bool]:
        """Also returns whether this very cycle has been entered before."""
        recorder = self._tools.recorder
        owned = self._fleet.owned(self._me.name)
        begins_jobs = any(recorder.rewards()) or any(pipeline.required for pipeline in owned)
        ledger = self._driver.state.ledger
        generation, repeated = ledger.enter_cycle(self.number, begins_jobs=begins_jobs)
        previous = self._previous
        busy = previous.jobs if previous and not previous._over.is_set() else {}
        wary = self._driver.missed_required
        return recorder.record(self.number, generation, busy, wary=wary), repeated

    @contextlib.asynccontextmanager
    async def _speaking(self, machine: Machine, *kinds: Kind) -> AsyncIterator[Pump]:
        pump = Pump(machine, self._tools.links.send)
        self._pumps |= dict.fromkeys(kinds, pump)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pump.run)
            yield pump
            nursery.cancel_scope.cancel()
        for kind in kinds:
            del self._pumps[kind]

    async def _broadcast(self, record: Record) -> World:
        links = self._tools.links
        if not self._fleet.clustered:
            return await self._flood(record, tuple(range(len(self._fleet.agents))))
        rates = {
            peer: self._fleet.link_rates_bps[level]
            for peer, level in enumerate(record.links)
            if level and links.peers.answered(peer)
        }
        me = self._me.index
        clustering = Clustering(
            self._fleet, self.number, me, rates, self.opens, links.destinations()
        )
        async with self._speaking(clustering, Kind.CLUSTER) as pump:
            await pump.changed.until(lambda: clustering.members)
            members = clustering.members or ()
            self.head = clustering.head if clustering.head in members else me
            world = await self._flood(record, members)
        self._next_hops = clustering.ways.next_hops
        self._nearest = clustering.ways.nearest
        return world

    async def _flood(self, record: Record, members: tuple[int, ...]) -> World:
        audience = self._tools.links.audience()
        share_bps = channel_share_bps(self._fleet, self._me.index, {*audience} & {*members})
        flood = Flood(
            members,
            self._me.index,
            record.among(members),
            {peer: min(rate_bps, share_bps) for peer, rate_bps in audience.items()},
            tag=cycle_tag(self._fleet.digest, self.number, bytes(members)),
            repair_s=repeat_s(self._fleet.timing.broadcast_s, _REPAIRS_PER_BROADCAST, share_bps),
            airtime=self._tools.airtime,
        )
        async with self._speaking(flood, Kind.RECORDS):
            await trio.sleep_until(self.ends["broadcast"])
        return World(self.number, members, flood.records).around(self._me.index)

    async def _agree(self, world: World) -> None:
        max_bytes = self._tools.airtime.max_bytes
        agreement = Agreement(self._fleet, world, self._me.index, self.ends["plan"], max_bytes)
        async with self._speaking(agreement, Kind.STANCE, Kind.FETCH, Kind.CHUNK) as pump:
            plan = await self._solve(world)
            agreement.propose(trio.current_time(), plan)
            pump.reschedule()
            await self._share_streams(world, agreement.plan)
            await trio.sleep_until(self.ends["plan"])
        for reason in agreement.rejected.values():
            self._tell(PlanRejected(reason))
        self.plan = agreement.plan
        self._source = agreement.source or 0
        if self.plan is None:
            self._alarms.insert(0, Alarm("no_plan", "no plan was ready in time"))
        elif unconfirmed := agreement.unconfirmed():
            reason = f"{', '.join(unconfirmed)} did not confirm the plan"
            self._alarms.insert(0, Alarm("no_agreement", reason))

    async def _solve(self, world: World) -> Plan | None:
        planner = self._fleet.planner
        began = trio.current_time()
        deadline = self.ends["plan"] - self._fleet.timing.agreement_s
        if began >= deadline:
            return None  # the cycle opened late, which is no failure of the solver's
        plan = None
        answer = Answer()
        failure = "it did not finish in time"
        try:
            problem = build_problem(self._fleet, world)
            seed = self._me.index if planner.portfolio else 0
            start = start_from(self._previous.plan if self._previous else None, world)
            solve = Solve(PlanQuestion(problem, planner.effort, seed, start))
            with trio.move_on_at(deadline):
                await self._tools.solver.solve(solve)
                failure = solve.answer.failure
            answer = solve.answer
            if answer.schedule:
                plan = checked_plan(world, problem, answer.schedule)
        except (ProblemError, PlanError) as error:
            failure = str(error)
        solved = Solved(
            took_s=round(trio.current_time() - began, 3),
            failure=failure,
            objective=plan.objective if plan else None,
            search_gain=answer.search_gain,
            scip_gain=answer.scip_gain,
            gap=answer.gap,
        )
        self._tell(solved)
        return plan

    async def _share_streams(self, world: World, plan: Plan | None) -> None:
        """Shares need no agreement: they only steer, and no job waits for them."""
        try:
            self.streams = stream_problem(self._fleet, world, plan)
        except ProblemError:
            return  # too large a world; its jobs are placed one by one
        if self.streams is None:
            return
        solve = Solve(SharesQuestion(self.streams))
        with trio.move_on_at(self.ends["plan"]):
            await self._tools.solver.solve(solve)
        self.shares = solve.answer.shares
        if self.shares:
            until = self.ends["plan"] + _SHARES_CYCLES * self._fleet.timing.period_s
            own = own_shares(self.shares, self._me.name)
            loads = processor_loads(self.streams, self.shares, self._me.name)
            self._driver.inbox.put(SharesAdvised(own, until, loads))

    def _announce(self, plan: Plan) -> None:
        kind = PlanHeld if self.reason else PlanAdopted
        settled = kind(
            plan_digest=plan.digest,
            mode=self.mode or "",
            agents=plan.agents,
            objective=plan.objective,
            source=self._fleet.agents[self._source].name,
            cluster=None if self.head is None else self._fleet.agents[self.head].name,
            steps=[step.describe() for step in steps_of(self._fleet, plan, self._me.name)],
        )
        self._tell(settled)
