"""One execute phase: takes the agent's steps one at a time, under the watchdog.

Whatever else happens, no step may run so late that the agent's own required tasks stop fitting.
"""

from collections.abc import Mapping

import trio

from mosaicd.consensus.plan import Plan
from mosaicd.consensus.problem import link_windows
from mosaicd.consensus.world import Job, Work
from mosaicd.execution import contingency
from mosaicd.execution.agenda import Step, consumers_elsewhere, steps_of
from mosaicd.execution.courier import Courier
from mosaicd.execution.jobs import Handed, tasks_left
from mosaicd.execution.partners import Partners
from mosaicd.execution.tasks import Tasks
from mosaicd.execution.wakeup import Pump, Send
from transports import StoreFull

_TAG_BYTES = 4
_CALLS_PER_GRACE = 20


class Executor:
    def __init__(
        self,
        tasks: Tasks,
        courier: Courier,
        send: Send,
        *,
        plan: Plan | None,
        jobs: Mapping[Job, Work],
        time_scale: float,
        policy: str,
        starts: float,
    ) -> None:
        """Of `jobs`, this agent's own required ones are due with or without a plan."""
        self._tasks, self._courier, self._plan = tasks, courier, plan
        self._fleet, self._me, self._timing = tasks.fleet, tasks.me, tasks.fleet.timing
        self._jobs, self._time_scale, self._policy = jobs, time_scale, policy
        own = (job for job in sorted(jobs) if job.owner == self._me.name)
        self._required = [job for job in own if jobs[job].pipeline.required]
        self._starts = starts
        self._planned = steps_of(self._fleet, plan, self._me.name) if plan else []
        self._tag = plan.offer.plan[:_TAG_BYTES] if plan else b""
        self._partners = Partners(
            self._tag,
            self._planned,
            starts,
            silence_s=1.5 * self._timing.grace_s,
            call_s=self._timing.grace_s / _CALLS_PER_GRACE,
            in_reach=self._always_in_reach(plan) if plan else (),
        )
        self.pump = Pump(self._partners, send)
        self._arrived: set[bytes] = set()
        self._tried: set[tuple[Job, str]] = set()
        self._failed: set[Job] = set()
        self._sent: dict[tuple[Job, str], bool] = {}
        self._rescued: set[Job] = set()
        self._alarms = 0
        self.reason: str | None = None  # why the watchdog first fired

    def alarm(self, cause: str, reason: str) -> None:
        if self.reason is None:
            self.reason = reason
            self._tasks.events.emit("contingency_entered", cause=cause, reason=reason)
        self._alarms += 1
        self.pump.changed.notify()

    def arrived(self, ticket: bytes) -> None:
        if self._plan and ticket.startswith(self._tag):
            self._arrived.add(ticket)
            self.pump.changed.notify()

    def handed(self) -> Handed:
        plan = self._plan
        return {
            product: consumers_elsewhere(self._fleet, plan, self._me.name, *product)
            for product, whole in self._sent.items()
            if whole and plan
        }

    def unfinished(self) -> list[Job]:
        return [job for job in self._required if self._left(job)]

    async def run(self) -> None:
        """Each turn uses up a step or a rescue task, or follows an alarm."""
        while step := self._next():
            if await self._wait_for_turn(step):
                await self._perform(step)

    def _now_s(self) -> float:
        return trio.current_time() - self._starts

    def _next(self) -> Step | None:
        for step in [step for step in self._planned if step.number in self._partners.lost]:
            assert step.peer is not None
            self._close(step, done=False)
            if step.job not in self._failed:  # else the partner only follows our lead
                self.alarm("partner", f"{step.peer.name} {self._partners.lost[step.number]}")
        if self.reason is None:
            return next(iter(self._planned), None)

        now_s, end_s = self._now_s(), self._timing.execute_s - self._timing.slack_s / 4
        rescue = self._rescue()
        if contingency.fits(rescue, now_s, end_s):
            self._rescued |= {step.job for step in rescue}
        kept = contingency.keep(self._policy, self._me.name, self._planned, self._rescued)
        for step in [step for step in self._planned if step not in kept]:
            self._close(step, done=False)
            if step.kind == "run" and step.job not in self._rescued:
                self._tasks.miss(step, "the contingency plan dropped it")
        if self._planned or any(step.job in self._rescued for step in rescue):
            rescue = [step for step in rescue if step.job in self._rescued]
        else:  # too late to finish, so make a start that the next cycle can resume
            rescue = [step for step in rescue[:1] if self._worth_starting(step, end_s)]
        if not rescue and not self._planned:
            return None
        return contingency.choose(next(iter(self._planned), None), rescue, now_s, end_s)

    def _left(self, job: Job) -> list[str]:
        state = self._tasks.ledger.jobs.get(job)
        left = tasks_left(self._fleet.pipelines[job.pipeline], state.held if state else ())
        return [task.name for task in left]

    def _rescue(self) -> list[Step]:
        """The tasks that would finish this agent's required jobs with no help."""
        rescue: list[Step] = []
        for job in self._required if self._policy != "halt" else ():
            specs = [self._fleet.pipelines[job.pipeline].tasks[name] for name in self._left(job)]
            if all(spec.allows(self._me, job.owner) for spec in specs):
                times = {s.name: s.time_s[self._me.kind] * self._time_scale for s in specs}
                steps = [Step("run", job, n, 0, 0, time_s, True) for n, time_s in times.items()]
                if not any((job, s.task) in self._tried or self._tasks.used_up(s) for s in steps):
                    rescue += steps
        return rescue

    def _worth_starting(self, step: Step, end_s: float) -> bool:
        carries_over = self._life_s(step.job) > self._timing.period_s
        return carries_over and contingency.fits([step], self._now_s(), end_s)

    def _life_s(self, job: Job) -> float:
        if job in self._tasks.ledger.jobs:
            return self._tasks.ledger.life_s(job)
        later_s = self._jobs[job].cycles_left * self._timing.period_s
        return later_s + self._timing.execute_s - self._now_s()

    async def _wait_for_turn(self, step: Step) -> bool:
        """False if something happened meanwhile that calls for a new choice."""
        alarms = self._alarms

        def disturbed() -> bool:
            lost = self._partners.lost
            return self._alarms != alarms or any(s.number in lost for s in self._planned)

        return not await self.pump.changed.until(disturbed, self._starts + step.start_s)

    def _deadline_s(self, step: Step) -> float:
        others = self._planned + [s for s in self._rescue() if s.job in self._rescued]
        vital = [s for s in others if s.vital and s.kind == "run" and s != step]
        # A share of the slack is left for the overheads of the tasks that follow.
        reserved_s = sum(s.time_s for s in vital) + (self._timing.slack_s / 4 if vital else 0)
        if step.vital and step.kind == "run":
            reserved_s = 0
        due_s = max(step.end_s, self._now_s() + step.time_s) if step.kind == "run" else step.end_s
        return min(due_s + self._timing.grace_s, self._timing.execute_s - reserved_s)

    async def _perform(self, step: Step) -> None:
        deadline = self._starts + self._deadline_s(step)
        if step.kind == "run":
            self._close(step, done=True)
            await self._run_task(step, deadline)
            return
        assert step.peer is not None
        began, done = trio.current_time(), False
        if step.kind == "send" and not self._tasks.products.holds(step.job, step.task):
            self._close(step, done=False)
            return
        with trio.move_on_at(deadline):
            if step.kind == "receive":
                done = await self._receive(step)
            elif await self._receiver_listens(step):
                began = trio.current_time()
                done = await self._send(step)
        self._close(step, done=done)
        took_s = round(trio.current_time() - began, 4)
        self._tell("transfer", step, done=done, took_s=took_s, share=step.share[1] - step.share[0])
        if not done and step.job not in self._failed:
            way = "to" if step.kind == "send" else "from"
            why = self._partners.lost.get(step.number)
            late = f"{step.task} of {step.job.owner} is late {way} {step.peer.name}"
            self.alarm(
                "partner" if why else "late_product", f"{step.peer.name} {why}" if why else late
            )

    async def _run_task(self, step: Step, deadline: float) -> None:
        if refusal := self._tasks.refusal(step):
            self._tasks.miss(step, refusal)
            if step not in self._rescue():  # a planned one lacks a helper's product: no real try
                return
        elif trio.current_time() + step.time_s > deadline:
            self._tasks.miss(step, "too little time was left")
            self.alarm("overrun", f"too little time was left for {step.task}")
        elif (outcome := await self._tasks.run(step, self._life_s(step.job), deadline)) == "failed":
            self._failed.add(step.job)
        elif outcome == "overran":
            self.alarm("overrun", f"{step.task} of {step.job.owner} overran")
        self._tried.add((step.job, step.task))

    def _tell(self, kind: str, step: Step, **facts: object) -> None:
        assert step.peer is not None
        names = {"job": str(step.job), "task": step.task, "peer": step.peer.name}
        self._tasks.events.emit(kind, **names, direction=step.kind, number=step.number, **facts)

    def _ticket(self, step: Step) -> bytes:
        return self._tag + step.number.to_bytes(2)

    async def _receive(self, step: Step) -> bool:
        self._tell("transfer_started", step)
        self._partners.listen(trio.current_time(), step)
        self.pump.reschedule()
        ticket = self._ticket(step)
        await self.pump.changed.until(
            lambda: ticket in self._arrived or step.number in self._partners.lost
        )
        return ticket in self._arrived

    async def _receiver_listens(self, step: Step) -> bool:
        partners = self._partners
        await self.pump.changed.until(lambda: step.number in partners.ready | set(partners.lost))
        return step.number not in partners.lost

    async def _send(self, step: Step) -> bool:
        assert step.peer is not None
        done = False

        async def stop_if_given_up() -> None:
            # Not on silence: a receiver that has its last product has nothing more to say.
            await self.pump.changed.until(lambda: step.number in self._partners.refused)
            nursery.cancel_scope.cancel()

        self._tell("transfer_started", step)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop_if_given_up)
            try:
                ticket = self._ticket(step)
                done = await self._courier.hand_over(
                    step.job, step.task, step.peer, step.share, ticket
                )
            except (StoreFull, OSError) as error:
                self._tasks.events.emit("disk_failed", reason=str(error))
            nursery.cancel_scope.cancel()
        return done

    def _close(self, step: Step, *, done: bool) -> None:
        if step in self._planned:
            self._planned.remove(step)
        if step.kind == "send":
            self._sent[step.job, step.task] = done and self._sent.get((step.job, step.task), True)
        self._partners.close(trio.current_time(), step, done=done)
        self.pump.reschedule()

    def _always_in_reach(self, plan: Plan) -> set[int]:
        def steady(*ends: int) -> bool:
            sender, receiver = (self._fleet.agents[end] for end in ends)
            open_until_s = 0.0
            for start_s, end_s, _ in sorted(
                link_windows(self._fleet, plan.world, sender, receiver)
            ):
                open_until_s = max(open_until_s, end_s) if start_s <= open_until_s else open_until_s
            return open_until_s >= self._timing.horizon_s - self._timing.step_s

        peers = {step.peer.index for step in self._planned if step.peer}
        return {peer for peer in peers if steady(peer, self._me.index)}
