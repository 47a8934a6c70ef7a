"""This agent's own submitted jobs. It answers for each, from its arrival to its one ending."""

from collections.abc import Mapping

from mosaicd.consensus.world import Job
from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.instructions import DropBlobs, EndJob, SaveJob, holder_of
from mosaicd.dispatch.processors import Processors
from mosaicd.dispatch.states import DONE, DROPPED, FAILED, PLACED, READY, WAITING
from mosaicd.dispatch.submitted.demand import DemandMeter
from mosaicd.dispatch.submitted.jobs import Lane, OwnJob, OwnTask, Queues, turn
from mosaicd.dispatch.submitted.open_order import Doubt
from mosaicd.dispatch.submitted.orders import Orders
from mosaicd.dispatch.values import Blob, Ending, Progress, Ticket
from mosaicd.fleet.model import RESULT, Pipeline, TaskSpec

MAX_JOBS = 200_000  # unfinished ones
_DEFAULT_TRIES = 3
_CANNOT_REPEAT = "was interrupted or its product lost, and a pinned task never starts twice"


class OwnJobs:
    """Knows which tasks are ready and when a job is over. `Attempts` starts and follows them."""

    def __init__(
        self,
        context: Context,
        processors: Processors,
        blame: Blame,
        orders: Orders,
    ) -> None:
        self._context = context
        self._processors = processors
        self._blame = blame
        self._orders = orders
        self.queues = Queues()
        self.demand = DemandMeter(context.now, self.queues)
        self.opened: dict[Job, OwnJob] = {}
        self.runs: dict[int, tuple[OwnJob, OwnTask]] = {}  # on this board
        self.stranded: dict[Job, str] = {}  # jobs that no queue holds, and why

    def pipeline(self, ticket: Ticket) -> Pipeline | None:
        """None while the fleet file lacks it. Its jobs then wait for a better file, or expire."""
        pipeline = self._context.fleet.pipelines.get(ticket.job.pipeline)
        if pipeline and pipeline.submitted and self._context.me in pipeline.owners:
            return pipeline
        return None

    def add(self, ticket: Ticket, progress: Progress | None, products: Mapping[str, Blob]) -> None:
        self.queues.add(ticket)
        self._orders.note_inputs(ticket)
        pipeline = self.pipeline(ticket)
        if progress is None and pipeline:
            own = (blob.size for _, blob in ticket.inputs if not self._orders.is_shared(blob))
            self.demand.note(ticket, sum(own))
            for task in first_tasks(pipeline):
                self.queues.enter(Lane(pipeline.name, task), ticket)
            return
        blobs = {**self.blobs(ticket), **products}
        job = self.opened[ticket.job] = OwnJob(ticket, progress or Progress(), blobs)
        self.advance(job)

    def blobs(self, ticket: Ticket) -> Mapping[str, Blob]:
        if job := self.opened.get(ticket.job):
            return job.blobs
        return dict(ticket.inputs)

    def open(self, ticket: Ticket) -> OwnJob:
        """Give a job that has only waited so far the state that it needs to do more."""
        if ticket.job not in self.opened:
            job = self.opened[ticket.job] = OwnJob(ticket, Progress(), dict(ticket.inputs))
            for name in first_tasks(self._context.fleet.pipelines[ticket.job.pipeline]):
                lane = Lane(ticket.job.pipeline, name)
                job.tasks[name] = OwnTask(name, ticket.submitted_at, lane, state=READY)
        return self.opened[ticket.job]

    def advance(self, job: OwnJob) -> None:
        """Bring every task's state in line with the products held, and end a job that is over."""
        name = job.ticket.job
        pipeline = self.pipeline(job.ticket)
        self.stranded.pop(name, None)
        if pipeline is None:
            self.stranded[name] = f"the fleet file gives this agent no pipeline {name.pipeline}"
            return
        if pipeline.last_task in job.blobs:
            self.end(job.ticket, "done")
            return
        left = [spec for spec in pipeline.tasks_left(job.blobs) if spec.name != RESULT]
        for task in job.tasks.values():
            if all(task.name != spec.name for spec in left):
                self._withdraw(job, task, "another agent finished it first")
                task.move(DONE)
        for spec in left:
            if spec.name in pipeline.inputs:
                self.stranded[name] = f'its "{spec.name}" is not here'
                continue
            task = job.tasks.setdefault(spec.name, OwnTask(spec.name))
            if task.state is DONE:
                task.move(WAITING)
            if not all(need in job.blobs for need in spec.needs):
                if not self._is_pinned_and_under_way(job, task):
                    self._withdraw(job, task, "its input was lost")
                    task.move(WAITING)
                continue
            if task.run is None and self._would_repeat(job, pipeline, spec):
                self.end(job.ticket, "failed", f"{spec.name} {_CANNOT_REPEAT}")
                return
            if task.state is WAITING:
                task.ready_at = self._context.now
                task.move(READY)
            self.requeue(job, task)

    def requeue(self, job: OwnJob, task: OwnTask) -> None:
        """Put a task in the lane that suits how its tries stand, or in none."""
        orders = self._orders.of(job, task.name)
        doubt = min((order.doubt for order in orders), default=Doubt.GRAVE)
        lane = None
        if task.run is None and doubt is not Doubt.NONE:
            lane = Lane(
                pipeline=job.ticket.job.pipeline,
                task=task.name,
                busy=tuple(order.helper.name for order in orders),
                failed=tuple(dict.fromkeys(job.progress.failed_on.get(task.name, ()))),
                spare=doubt is Doubt.LATE,
            )
        self._change_lane(job, task, lane)
        task.move(READY if lane else PLACED)

    def succeed(self, job: OwnJob, task: str, agent: str, product: Blob) -> None:
        """A try has brought a product home. The first one wins."""
        self._blame.succeeded(agent, task)
        for other in dict.fromkeys(job.progress.failed_on.pop(task, ())):
            if other != agent:
                self._blame.accuse(other, task)
        job.blobs[task] = product
        self.advance(job)

    def fail(self, job: OwnJob, task: str, agent: str, reason: str) -> None:
        """A try has failed. Either the input is to blame and the job ends, or there is another."""
        context = self._context
        pipeline = context.fleet.pipelines[job.ticket.job.pipeline]
        spec = pipeline.tasks[task]
        failed_on = job.progress.failed_on.setdefault(task, [])
        failed_on.append(agent)
        judges = {name for name in failed_on if not self._blame.is_broken(name, task)}
        convicted = len(judges) > 1 and spec.tries <= _DEFAULT_TRIES
        if context.pinned(pipeline.name, spec, context.me):
            where = "" if agent == context.me else f" on {agent}"
            self.end(job.ticket, "failed", f"{task} failed{where}: {reason}")
        elif convicted or len(failed_on) >= spec.tries:
            for name in failed_on:
                self._blame.clear(name, task)
            where = " and ".join(dict.fromkeys(failed_on))
            self.end(job.ticket, "failed", f"{task} failed on {where}: {reason}")
        else:
            context.do(SaveJob(job.ticket, job.progress))
            self.advance(job)

    def recover(self, ticket: Ticket, name: str, blob: Blob) -> None:
        job = self.open(ticket)
        job.blobs[name] = blob
        self.advance(job)

    def lose(self, job: OwnJob, name: str) -> None:
        """A stored input or product has turned out to be gone, or changed."""
        job.blobs.pop(name, None)
        self._context.do(DropBlobs(holder_of(job.ticket.token), [name]))
        if name in self._context.fleet.pipelines[job.ticket.job.pipeline].inputs:
            self.end(job.ticket, "failed", f'its "{name}" was damaged on disk; submit it again')
        else:
            self.advance(job)

    def on_damage(self, holder: str, name: str) -> None:
        """A blob could not be sent. Mostly that is because its job has ended."""
        for job in self.opened.values():
            if holder_of(job.ticket.token) == holder and name in job.blobs:
                self.lose(job, name)
                return

    def end(self, ticket: Ticket, ending: Ending, reason: str = "") -> None:
        job = self.open(ticket)
        now = self._context.now
        for order in self._orders.of(job):
            if ending != "done" and not order.helper.silent:
                order.tell(now, "stopped")
            self._orders.close(order)  # its helper is among those released below
        for task in job.tasks.values():
            if ending != "done" and task.run:
                job.tell(task.episode(self._context.me, now, "stopped"))
            self._withdraw(job, task, reason or "another agent finished it first")
            if not task.ended:
                task.move({"done": DONE, "failed": FAILED}.get(ending, DROPPED))
        for helper in job.progress.visited:
            if helper in self._context.fleet.by_name:
                self._orders.release(helper, ticket, may_finish=ending == "done")
        del self.opened[ticket.job]
        self.stranded.pop(ticket.job, None)
        self.queues.remove(ticket)
        result = None
        if ending == "done":
            last = self._context.fleet.pipelines[ticket.job.pipeline].last_task
            result = last, job.blobs[last]
        self._context.do(EndJob(ticket, job.progress, ending, reason, result))

    def expire(self) -> None:
        for ticket in self.queues.expired(self._context.now):
            reason = "its deadline passed" if ticket.has_deadline else "it expired"
            self.end(ticket, "expired", reason)

    def drop_stale(self) -> None:
        """Where a pipeline keeps only its newest jobs waiting, end the older ones."""
        waiting: dict[tuple[str, str, int], list[Ticket]] = {}
        for lane, queue in self.queues.lanes.items():
            keep = self._context.fleet.pipelines[lane.pipeline].keep
            if keep is not None and not lane.spare:
                waiting.setdefault((lane.pipeline, lane.task, keep), []).extend(queue)
        for (_, _, keep), tickets in waiting.items():
            for ticket in sorted(tickets, key=newest_first)[keep:]:
                if ticket.job in self.queues.tickets:
                    self.end(ticket, "cancelled", "a newer job took its place")

    def suspend(self) -> None:
        """Take every job out of its queues and forget its orders, before a new fleet file.

        Helpers go on with what they have, since a reply counts even if its order is forgotten.
        """
        for ticket in self.queues.tickets.values():
            job = self.open(ticket)
            for order in self._orders.of(job):
                self._orders.close(order)
            for task in job.tasks.values():
                task.lane = None
        self.queues.lanes.clear()

    def resume(self) -> None:
        """Go on under the new fleet file. Runs of tasks that it still has are left running."""
        for job in sorted(self.opened.values(), key=lambda job: turn(job.ticket)):
            pipeline = self.pipeline(job.ticket)
            for task in list(job.tasks.values()):
                if pipeline is None or task.name not in pipeline.tasks:
                    self._withdraw(job, task, "the fleet file no longer has it")
                    del job.tasks[task.name]
            self.advance(job)

    def _is_pinned_and_under_way(self, job: OwnJob, task: OwnTask) -> bool:
        """It has its own copy of its inputs, and could not start again if it were stopped."""
        orders = self._orders.of(job, task.name)
        has_inputs = task.run is not None or any(order.arrived_at is not None for order in orders)
        return has_inputs and task.name in job.progress.started

    def _would_repeat(self, job: OwnJob, pipeline: Pipeline, spec: TaskSpec) -> bool:
        """A pinned task may be ordered again only from the helper that remembers its start."""
        me = self._context.me
        agent = job.progress.started.get(spec.name)
        if agent is None:
            return False
        is_pinned = self._context.pinned(pipeline.name, spec, me)
        places = self._context.places(pipeline.name, spec, me)
        return agent == me or not is_pinned or places != (agent,)

    def _withdraw(self, job: OwnJob, task: OwnTask, reason: str) -> None:
        self._change_lane(job, task, None)
        for order in self._orders.of(job, task.name):
            self._orders.close(order, release=True)
        if task.run:
            del self.runs[task.run.number]
            self._processors.stop(task.run, reason)
            task.run = None

    def _change_lane(self, job: OwnJob, task: OwnTask, lane: Lane | None) -> None:
        if task.lane != lane:
            if task.lane:
                self.queues.leave(task.lane, job.ticket)
            if lane:
                self.queues.enter(lane, job.ticket)
            task.lane = lane


def newest_first(ticket: Ticket) -> tuple[int, int]:
    return -ticket.priority, -ticket.job.serial


def first_tasks(pipeline: Pipeline) -> list[str]:
    specs = (spec for spec in pipeline.tasks.values() if spec.name not in pipeline.inputs)
    return [spec.name for spec in specs if set(spec.needs) <= set(pipeline.inputs)]
