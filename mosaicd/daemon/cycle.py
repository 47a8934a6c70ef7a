"""One cycle: broadcast, plan, execute. Every deadline in it is on the monotonic clock."""

import contextlib
import math
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

import trio

from mosaicd.consensus.agreement import Agreement
from mosaicd.consensus.clusters import Clustering
from mosaicd.consensus.flood import Airtime, Flood
from mosaicd.consensus.pacing import channel_share_bps, repeat_s
from mosaicd.consensus.plan import Plan, PlanError, checked_plan
from mosaicd.consensus.problem import build_problem, capability
from mosaicd.consensus.record import Extension, Record
from mosaicd.consensus.wire import Kind, cycle_tag
from mosaicd.consensus.world import World, jobs_of
from mosaicd.daemon.links import Links
from mosaicd.daemon.settings import Settings
from mosaicd.daemon.solver import Solve, Solver
from mosaicd.execution.agenda import steps_of
from mosaicd.execution.courier import Courier
from mosaicd.execution.executor import Executor
from mosaicd.execution.jobs import Jobs, tasks_left
from mosaicd.execution.tasks import Tasks
from mosaicd.execution.wakeup import Machine, Pump
from mosaicd.planning import ProblemError

_REPAIRS_PER_BROADCAST = 25


@dataclass(frozen=True)
class Parts:
    """What lasts from one cycle to the next."""

    tasks: Tasks
    jobs: Jobs
    courier: Courier
    links: Links
    settings: Settings
    solver: Solver
    airtime: Airtime
    policy: Callable[[], str]
    quiet_until: float  # a cycle that opens before this may have opened once already


class Cycle:
    def __init__(self, parts: Parts, number: int, opens: float, *, wary: bool) -> None:
        self._parts, self.number, self.opens, self._wary = parts, number, opens, wary
        self._fleet, self._me, self._events = parts.tasks.fleet, parts.tasks.me, parts.tasks.events
        timing = self._fleet.timing
        self.ends = {"broadcast": opens + timing.broadcast_s}
        self.ends["plan"] = self.ends["broadcast"] + timing.plan_s
        self.ends["execute"] = self.ends["plan"] + timing.execute_s
        self._pumps: dict[int, Pump] = {}
        self._executor: Executor | None = None
        self._early_alarm: tuple[str, str] | None = None
        self.phase = "broadcast"
        self.head: int | None = None
        self._next_hops: dict[int, int] = {}
        self._nearest: set[int] = set()
        self.world: World | None = None
        self.plan: Plan | None = None
        self.missed_required = False

    @property
    def reason(self) -> str | None:
        return self._executor.reason if self._executor else None

    @property
    def mode(self) -> str | None:
        if self._executor is None:
            return None
        if self.reason or self.plan is None:
            return "contingency"
        return "shared" if len(self.plan.world.records) > 1 else "solo"

    def receive(self, sender: int, message: bytes) -> None:
        if pump := self._pumps.get(message[0]):
            pump.receive(sender, message)

    def alarm(self, cause: str, reason: str) -> None:
        if self._executor is None:
            self._early_alarm = cause, reason
        elif self.phase == "execute":
            self._executor.alarm(cause, reason)

    async def run(self) -> None:
        rewards = self._parts.settings.reward_levels(self._fleet, self._me.name)
        begins_jobs = any(rewards) or any(p.required for p in self._fleet.owned(self._me.name))
        ledger = self._parts.tasks.ledger
        generation, repeated = ledger.enter_cycle(self.number, begins_jobs=begins_jobs)
        record = self._record(generation, rewards)
        me = self._me.index
        alone = World(self.number, (me,), {me: record.among([me])})
        required = {j: w for j, w in jobs_of(self._fleet, alone).items() if w.pipeline.required}
        due = {
            str(j): [t.name for t in tasks_left(w.pipeline, w.holders)] for j, w in required.items()
        }
        self._events.emit("cycle_started", wary=self._wary, required=due)
        # Peers may hold a record of this agent's for this cycle already, so it sends no second one.
        self.world = (
            alone
            if repeated or self.opens < self._parts.quiet_until
            else await self._broadcast(record)
        )
        await trio.sleep_until(self.ends["broadcast"])
        self._parts.links.route(self.world, self._next_hops)
        self.phase = "plan"
        agreement = await self._agree(self.world)
        self.phase = "execute"
        await self._execute(self.world, agreement)
        self.phase = "idle"
        self._events.emit(
            "cycle_ended",
            mode=self.mode,
            reason=self.reason,
            plan_digest=self.plan and self.plan.digest,
            idle=not (self.reason or (self.plan and self.plan.schedule.runs)),
            required_done=not self.missed_required,
        )

    def _record(self, generation: int, rewards: tuple[int, ...]) -> Record:
        settings, links = self._parts.settings, self._parts.links
        extension = Extension(
            wary=self._wary,
            drained=settings.drained,
            generation=generation % (1 << 24),
            carried=self._parts.jobs.carried(self.number),
            forecasts=links.forecasts(self.number),
        )
        return Record(links.levels(), settings.capability, rewards, extension)

    @contextlib.asynccontextmanager
    async def _speaking(self, pump: Pump, *kinds: Kind) -> AsyncIterator[None]:
        self._pumps |= dict.fromkeys(kinds, pump)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pump.run)
            yield
            nursery.cancel_scope.cancel()
        for kind in kinds:
            del self._pumps[kind]

    def _pump(self, machine: Machine) -> Pump:
        return Pump(machine, self._parts.links.send)

    async def _broadcast(self, record: Record) -> World:
        if not self._fleet.clustered:
            return await self._flood(record, tuple(range(len(self._fleet.agents))))
        rates = {
            peer: self._fleet.link_rates_bps[level]
            for peer, level in enumerate(record.links)
            if level and self._parts.links.peers.answered(peer)
        }
        wanted = self._parts.links.destinations()
        clustering = Clustering(self._fleet, self.number, self._me.index, rates, self.opens, wanted)
        pump = self._pump(clustering)
        async with self._speaking(pump, Kind.CLUSTER):
            await pump.changed.until(lambda: clustering.members)
            members = clustering.members or ()
            self.head = clustering.head if clustering.head in members else self._me.index
            world = await self._flood(record, members)
        self._next_hops, self._nearest = clustering.ways.next_hops, clustering.ways.nearest
        return world

    async def _flood(self, record: Record, members: tuple[int, ...]) -> World:
        audience = self._parts.links.audience()
        share_bps = channel_share_bps(self._fleet, self._me.index, {*audience} & {*members})
        flood = Flood(
            members,
            self._me.index,
            record.among(members),
            {peer: min(rate_bps, share_bps) for peer, rate_bps in audience.items()},
            tag=cycle_tag(self._fleet.digest, self.number, bytes(members)),
            repair_s=repeat_s(self._fleet.timing.broadcast_s, _REPAIRS_PER_BROADCAST, share_bps),
            airtime=self._parts.airtime,
        )
        async with self._speaking(self._pump(flood), Kind.RECORDS):
            await trio.sleep_until(self.ends["broadcast"])
        return World(self.number, members, flood.records).around(self._me.index)

    async def _agree(self, world: World) -> Agreement:
        max_bytes = self._parts.airtime.max_bytes
        agreement = Agreement(self._fleet, world, self._me.index, self.ends["plan"], max_bytes)
        pump = self._pump(agreement)
        async with self._speaking(pump, Kind.STANCE, Kind.FETCH, Kind.CHUNK):
            plan = await self._solve(world)
            agreement.propose(trio.current_time(), plan)
            pump.reschedule()
            await trio.sleep_until(self.ends["plan"])
        for reason in agreement.rejected.values():
            self._events.emit("plan_rejected", reason=reason)
        return agreement

    async def _solve(self, world: World) -> Plan | None:
        planner, began = self._fleet.planner, trio.current_time()
        plan, failure = None, "it did not finish in time"
        try:
            problem = build_problem(self._fleet, world)
            solve = Solve(problem, planner.effort, self._me.index if planner.portfolio else 0)
            with trio.move_on_at(self.ends["plan"] - self._fleet.timing.agreement_s):
                await self._parts.solver.solve(solve)
                failure = solve.failure
            plan = checked_plan(world, problem, solve.best) if solve.best else None
        except (ProblemError, PlanError) as error:
            failure = str(error)
        took_s = round(trio.current_time() - began, 3)
        self._events.emit(
            "solved", took_s=took_s, failure=failure, objective=plan and plan.objective
        )
        return plan

    async def _execute(self, world: World, agreement: Agreement) -> None:
        parts, me = self._parts, self._me
        self.plan = plan = agreement.plan
        jobs = jobs_of(self._fleet, plan.world if plan else world)
        self._executor = executor = Executor(
            parts.tasks,
            parts.courier,
            parts.links.send,
            plan=plan,
            jobs=jobs,
            time_scale=capability(self._fleet, world.records[me.index].capability).time,
            policy=parts.policy(),
            starts=self.ends["plan"],
        )
        parts.courier.on_arrival = executor.arrived
        if plan is None:
            executor.alarm("no_plan", "no plan was ready in time")
        elif unconfirmed := agreement.unconfirmed():
            executor.alarm("no_agreement", f"{', '.join(unconfirmed)} did not confirm the plan")
        if self._early_alarm:
            executor.alarm(*self._early_alarm)
        if plan:
            self._announce(plan, agreement.source)

        async with self._speaking(executor.pump, Kind.HEARTBEAT):
            await executor.run()
            # Let the last word to partners out, without running into the next cycle.
            latest = min(self.ends["execute"], trio.current_time() + self._fleet.timing.grace_s)
            await executor.pump.changed.until(lambda: executor.pump.due == math.inf, latest)
        self.missed_required = bool(executor.unfinished())
        parts.jobs.settle(executor.handed(), jobs)
        await parts.jobs.post_to_absent((plan.world if plan else world).records, self._nearest)

    def _announce(self, plan: Plan, source: int | None) -> None:
        self._events.emit(
            "plan_held" if self.reason else "plan_adopted",
            plan_digest=plan.digest,
            mode=self.mode,
            agents=list(plan.problem.agents),
            objective=plan.objective,
            source=self._fleet.agents[source or 0].name,
            cluster=None if self.head is None else self._fleet.agents[self.head].name,
            steps=[step.describe() for step in steps_of(self._fleet, plan, self._me.name)],
        )
