"""Starts the ready tasks of this agent's jobs, here or on helpers, and takes in how they end."""

import math

from mosaicd.consensus.world import Job
from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.instructions import SaveJob, StartRun, holder_of
from mosaicd.dispatch.messages import Advert, Phase, Reply
from mosaicd.dispatch.processors import Processors, Rank, TaskRun
from mosaicd.dispatch.states import DONE, FAILED
from mosaicd.dispatch.stimuli import RunEnded
from mosaicd.dispatch.submitted.helpers import Helpers
from mosaicd.dispatch.submitted.jobs import Lane, OwnJob, OwnTask, turn
from mosaicd.dispatch.submitted.open_order import Doubt, OpenOrder
from mosaicd.dispatch.submitted.options import Option, Options
from mosaicd.dispatch.submitted.orders import Orders
from mosaicd.dispatch.submitted.owner import OwnJobs, newest_first
from mosaicd.dispatch.submitted.placement import Choice, Placement, Wait
from mosaicd.dispatch.values import Episode, Ticket
from mosaicd.fleet.model import Pipeline, TaskSpec

_REFUSED_S = 2.0  # how long a helper that refused a task is left alone
_REFUSED_AIR_SHARE = 0.05  # and the most of the link that asking again may take
_RACE = "it was raced against another agent, to measure the two"


class Attempts:
    def __init__(
        self,
        context: Context,
        jobs: OwnJobs,
        placement: Placement,
        options: Options,
        processors: Processors,
        helpers: Helpers,
        orders: Orders,
        estimates: Estimates,
        blame: Blame,
    ) -> None:
        self._context = context
        self._jobs = jobs
        self._placement = placement
        self._options = options
        self._processors = processors
        self._helpers = helpers
        self._orders = orders
        self._estimates = estimates
        self._blame = blame
        self._look_at = math.inf

    def first_waiting(self) -> Ticket | None:
        """The job that is first in line for this board."""
        lanes = self._jobs.queues.lanes
        firsts = [lanes[lane][0] for lane in lanes if self._options.runs_here(self._spec(lane))]
        return min(firsts, key=turn, default=None)

    def review(self) -> None:
        """Look for helpers that have become late or silent, or have stopped being so."""
        for order in self._orders.review():
            self._jobs.requeue(order.job, order.job.tasks[order.task])
        if any(order.sole and order.helper.silent for order in self._orders):
            self._helpers.look_around(needy=True)

    def start(self) -> None:
        """Start what can start, most urgent first. Each turn places a task or rests a lane."""
        lanes = self._jobs.queues.lanes
        resting: set[Lane] = set()
        reserved: set[str] = set()
        self._look_at = math.inf
        while awake := [lane for lane in lanes if lane not in resting]:
            lane = min(awake, key=lambda lane: (lane.spare, turn(lanes[lane][0])))
            queue = lanes[lane]
            if self._context.fleet.pipelines[lane.pipeline].keep:
                queue = sorted(queue, key=newest_first)
            outcome = self._placement.choose(lane, queue, reserved)
            if isinstance(outcome, Wait):
                resting.add(lane)
                self._look_at = min(self._look_at, outcome.until)
                uses = self._spec(lane).uses
                # Or a stream of small tasks would keep one that needs several processors out.
                if outcome.for_board and not self._processors.can_start(uses, Rank.OWN):
                    reserved.update(uses)
            else:
                self._begin(lane, outcome)
        self._orders.poll()

    def deadline(self) -> float:
        times = [self._look_at, self._orders.deadline()]
        if any(order.sole and order.helper.silent for order in self._orders):
            times.append(self._helpers.next_seek_at(needy=True))
        return min(times)

    def on_run_ended(self, ended: RunEnded) -> None:
        job, task = self._jobs.runs.pop(ended.run)
        assert task.run is not None
        self._processors.release(task.run, DONE if ended.product else FAILED)
        self._conclude(job, task, ended)

    def on_advert(self, advert: Advert) -> None:
        helper = self._helpers.on_advert(advert)
        for order in self._orders.on_advert(helper, advert):
            for blob in order.order.inputs.values() if order.arrived_at is None else ():
                helper.holds.pop(blob.digest, None)
            order.tell(self._context.now, "the helper lost it")
            self._orders.close(order, release=not order.sole)
            self._jobs.advance(order.job)

    def on_reply(self, helper: str, reply: Reply) -> None:
        """A reply counts even if its order is forgotten, as it is after a restart."""
        ticket = self._jobs.queues.tickets.get(Job.parse(reply.job))
        pipeline = ticket and ticket.token == reply.token and self._jobs.pipeline(ticket)
        if not ticket or not pipeline or reply.task not in pipeline.tasks:
            return
        job = self._jobs.open(ticket)
        order = self._orders.find(helper, reply.number)
        pinned = self._context.pinned(pipeline.name, pipeline.tasks[reply.task], self._context.me)
        if order:
            self._learn(order, pipeline, reply)
            self._orders.close(order)
            self._leave(job, helper)
        if reply.product:
            self._judge_losers(job, order.task if order else reply.task, helper)
            self._jobs.succeed(job, reply.task, helper, reply.product)
        elif reply.failure and (order or pinned):
            self._failed(job, reply.task, helper, reply.failure)
        elif order:
            self._refused(order, reply)

    def _begin(self, lane: Lane, choice: Choice) -> None:
        job = self._jobs.open(choice.ticket)
        task = job.tasks[lane.task]
        self._try(job, task, choice.option, choice.why)
        if choice.rival:
            self._try(job, task, choice.rival, _RACE)
        self._jobs.requeue(job, task)

    def _try(self, job: OwnJob, task: OwnTask, option: Option, why: str) -> None:
        context = self._context
        pipeline = context.fleet.pipelines[job.ticket.job.pipeline]
        spec = pipeline.tasks[task.name]
        pinned = context.pinned(pipeline.name, spec, context.me)
        if option.helper is None or option.forecast is None:
            self._run_here(job, task, pipeline, why, pinned=pinned)
            return
        runs_here = self._options.runs_here(spec)
        alone_s = self._options.alone_s(pipeline, spec) if runs_here else option.forecast.total_s
        self._orders.send(
            job, option.helper, option.tasks, option.forecast, why=why, alone_s=alone_s
        )
        if pinned:
            job.progress.started[task.name] = option.agent
        if option.agent not in job.progress.visited:
            job.progress.visited.append(option.agent)
        context.do(SaveJob(job.ticket, job.progress))

    def _run_here(
        self, job: OwnJob, task: OwnTask, pipeline: Pipeline, why: str, *, pinned: bool
    ) -> None:
        context = self._context
        setup = context.setup
        ticket = job.ticket
        spec = pipeline.tasks[task.name]
        about = pipeline.name, spec, setup.me.name, setup.me.kind
        task.run = TaskRun(
            number=context.next_serial(),
            uses=spec.uses,
            rank=Rank.OWN,
            estimate_s=self._options.alone_s(pipeline, spec),
            limit_s=self._estimates.timeout_s(*about, factor=setup.capability.time),
            priority=ticket.priority,
            pausable=not pinned,
            patience_s=self._estimates.patience_s(*about) * setup.capability.time,
        )
        task.run_began_at = context.now
        task.run_why = why
        if pinned:
            job.progress.started[task.name] = context.me
        instruction = StartRun(
            run=task.run.number,
            job=ticket.job,
            task=task.name,
            time_s=spec.time_s[setup.me.kind] * setup.capability.time,
            holder=holder_of(ticket.token),
            inputs={need: job.blobs[need] for need in spec.needs},
            parameters={**pipeline.parameters, **(ticket.parameters or {})},
            mark=SaveJob(ticket, job.progress) if pinned else None,
        )
        self._jobs.runs[task.run.number] = job, task
        self._processors.start(task.run, instruction)

    def _conclude(self, job: OwnJob, task: OwnTask, ended: RunEnded) -> None:
        context = self._context
        setup = context.setup
        assert task.run is not None
        worked_s = task.run.worked_s(context.now)
        if not ended.lost_input:
            job.tell(task.episode(context.me, context.now, ended.failure or "done"))
        task.run = None
        if ended.lost_input:
            job.progress.started.pop(task.name, None)
            self._jobs.lose(job, ended.lost_input)
            return
        if ended.product is None:
            self._failed(job, task.name, context.me, ended.account)
            return
        pipeline = context.fleet.pipelines[job.ticket.job.pipeline]
        spec = pipeline.tasks[task.name]
        if setup.me.kind in spec.time_s:  # a new fleet file may have taken the task from this class
            about = pipeline.name, spec, setup.me.name, setup.me.kind
            self._estimates.observe(*about, worked_s / setup.capability.time, ended.product.size)
        self._judge_losers(job, task.name, context.me)
        self._jobs.succeed(job, task.name, context.me, ended.product)

    def _failed(self, job: OwnJob, task: str, agent: str, reason: str) -> None:
        pipeline = self._context.fleet.pipelines[job.ticket.job.pipeline]
        if len(self._context.places(pipeline.name, pipeline.tasks[task], self._context.me)) > 1:
            self._blame.failed(agent, task, reason)
        self._jobs.fail(job, task, agent, reason)

    def _refused(self, order: OpenOrder, reply: Reply) -> None:
        helper = order.helper
        for digest in reply.lacks:
            helper.holds.pop(digest, None)
        if not reply.lacks:
            pause_s = max(_REFUSED_S, order.forecast.in_s / _REFUSED_AIR_SHARE)
            helper.refusals[order.task] = self._context.now + pause_s, reply.refusal
        if not order.order.repeat:
            order.job.progress.started.pop(order.task, None)
        self._jobs.advance(order.job)

    def _judge_losers(self, job: OwnJob, task: str, winner: str) -> None:
        """A helper that could be heard, and was late with a task that it had, is accused."""
        pipeline = self._context.fleet.pipelines[job.ticket.job.pipeline]
        for order in self._orders.of(job, task):
            helper = order.helper
            order.tell(self._context.now, f"{winner} finished first")
            if helper.silent or helper.returned_at > order.sent_at:
                continue
            overran = order.ran_s > 1.5 * order.forecast.run_s + 3 * order.forecast.spread_s
            if order.doubt is not Doubt.NONE and order.phase is Phase.RUNNING and overran:
                self._blame.accuse(helper.name, task, "it hangs there, or is far too slow")
            elif order.phase is Phase.RUNNING and len(order.order.tasks) == 1:
                about = pipeline.name, pipeline.tasks[task], helper.name, helper.kind
                self._estimates.observe_at_least(*about, order.ran_s / helper.time_factor)
            elif order.doubt is not Doubt.NONE and order.phase is Phase.REPLIED:
                self._blame.accuse(helper.name, task, "its answers do not get through")

    def _learn(self, order: OpenOrder, pipeline: Pipeline, reply: Reply) -> None:
        helper = order.helper
        now = self._context.now
        ran_s = sum(stage.ran_s for stage in reply.stages)
        for stage in reply.stages:
            spec = pipeline.tasks.get(stage.task)
            succeeded = reply.product or stage.task != reply.task
            if stage.task != reply.task:  # the last is credited with its product
                self._blame.succeeded(helper.name, stage.task)
            if spec and succeeded and helper.kind in spec.time_s:
                about = pipeline.name, spec, helper.name, helper.kind
                self._estimates.observe(*about, stage.ran_s / helper.time_factor, stage.size)
        if reply.product and order.arrived_at is not None and helper.returned_at <= order.sent_at:
            back_s = now - order.arrived_at - reply.held_s
            helper.path.observe_back(now, reply.product.size, back_s)
        elif reply.stages:
            self._orders.on_arrival(order, now - reply.held_s)
        moved_s = max(0, now - order.sent_at - reply.held_s)
        waited_s = now - order.job.tasks[order.task].ready_at - moved_s - ran_s
        for stage in reply.stages:
            outcome = reply.failure.partition(";")[0] if stage.task == reply.task else ""
            times_s = (round(max(0, time_s), 4) for time_s in (waited_s, moved_s, stage.ran_s))
            order.job.tell(Episode(stage.task, helper.name, order.why, outcome or "done", *times_s))
            waited_s = 0
            moved_s = 0

    def _leave(self, job: OwnJob, helper: str) -> None:
        """A helper forgets what it has answered, unless it keeps a pinned task's product."""
        keeping = [order.helper.name for order in self._orders.of(job)]
        keeping += job.progress.started.values()
        if helper in job.progress.visited and helper not in keeping:
            job.progress.visited.remove(helper)

    def _spec(self, lane: Lane) -> TaskSpec:
        return self._context.fleet.pipelines[lane.pipeline].tasks[lane.task]
