"""Runs one task, from its inputs to its stored product."""

import contextlib
import shutil
from dataclasses import dataclass
from typing import Literal

import trio

from mosaicd.execution.agenda import Step
from mosaicd.execution.events import Events
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.products import Products, digest_of
from mosaicd.execution.runners import Call, Runner, TaskFailed
from mosaicd.fleet.model import RESULT, Agent, Fleet

Outcome = Literal["done", "failed", "overran", "missed"]


@dataclass(frozen=True)
class Tasks:
    fleet: Fleet
    me: Agent
    ledger: Ledger
    products: Products
    events: Events
    runner: Runner

    def refusal(self, step: Step) -> str | None:
        """Why the task must not start now."""
        spec = self.fleet.pipelines[step.job.pipeline].tasks[step.task]
        if lacking := [need for need in spec.needs if not self.products.holds(step.job, need)]:
            return f"its input {lacking[0]} is not here"
        if step.job in self.ledger.jobs and self.ledger.life_s(step.job) < step.time_s:
            return "its job has expired"
        return "it is pinned, and has already run" if self.used_up(step) else None

    def used_up(self, step: Step) -> bool:
        spec = self.fleet.pipelines[step.job.pipeline].tasks[step.task]
        state = self.ledger.jobs.get(step.job)
        return bool(state and step.task in state.spent and self.fleet.pinned(spec, step.job.owner))

    def miss(self, step: Step, reason: str) -> Outcome:
        if step.task != RESULT:  # no task of the user's
            self.events.emit("task_missed", **self._names(step), reason=reason)
        return "missed"

    async def run(self, step: Step, life_s: float, deadline: float) -> Outcome:
        """`life_s` is how long the job has left, should it be new to this agent."""
        job, began = step.job, trio.current_time()
        spec = self.fleet.pipelines[job.pipeline].tasks[step.task]
        inputs = {need: self.products.path(job, need) for need in spec.needs}
        output, size = self.products.scratch(), round(spec.product_bits / 8)
        call = Call(self.me.name, job, step.task, inputs, output, step.time_s, size)
        outcome: Outcome = "overran"
        facts: dict[str, object] = {"reason": f"it overran its {step.time_s:g} s"}
        try:
            with trio.move_on_at(deadline) as timeout:
                await self._begin(step, call, life_s)
                await (self._keep_result if step.task == RESULT else self.runner)(call)
                timeout.deadline = float("inf")
                facts, outcome = await self._finish(step, call), "done"
        except (TaskFailed, OSError) as error:
            facts, outcome = {"reason": str(error)}, "failed"
        finally:
            self.products.discard(output)
        if outcome != "done" and self.used_up(step):
            self.ledger.jobs[job].failure = f"{step.task} failed: {facts['reason']}"
            with contextlib.suppress(OSError):  # it still counts until a restart
                self.ledger.save(job)
        took_s = round(trio.current_time() - began, 4)
        self.events.emit(
            "task_done" if outcome == "done" else "task_failed",
            **self._names(step),
            **facts,
            took_s=took_s,
            declared_s=step.time_s,
            output=call.log.decode(errors="replace"),
        )
        if outcome == "done" and step.task == RESULT:
            self.events.emit("job_done", job=str(job), owner=job.owner)
        return outcome

    async def _begin(self, step: Step, call: Call, life_s: float) -> None:
        state = self.products.open_job(step.job, life_s)
        digests = {need: await digest_of(path) for need, path in call.inputs.items()}
        for need, digest in digests.items():
            if digest != state.products[need].digest:
                self.products.drop(step.job, [need])
                raise TaskFailed(f"its input {need} has changed on disk")
        spec = self.fleet.pipelines[step.job.pipeline].tasks[step.task]
        if self.fleet.pinned(spec, step.job.owner) and step.task != RESULT:
            # On disk before it starts: after a crash, never is better than twice.
            state.spent.add(step.task)
            self.ledger.save(step.job)
        self.events.emit("task_started", **self._names(step), inputs=digests)

    async def _finish(self, step: Step, call: Call) -> dict[str, object]:
        if not call.output.exists() and not call.output.is_symlink():
            if self.fleet.pipelines[step.job.pipeline].consumers(step.task):
                raise TaskFailed("it wrote no output file")
            call.output.touch()
        if call.output.is_symlink() or not call.output.is_file():
            raise TaskFailed("its output is not a plain file")
        product = await self.products.adopt(step.job, step.task, call.output)
        return {"digest": product.digest, "size_bytes": product.size, "reward": step.reward}

    async def _keep_result(self, call: Call) -> None:
        """A result waits for its reader as long again as its job could have taken."""
        (answer,) = call.inputs.values()
        try:
            call.output.hardlink_to(answer)
        except PermissionError:  # a file system without hard links
            shutil.copyfile(answer, call.output)
        state = self.ledger.jobs[call.job]
        state.expires_s = self.ledger.steady_s() + self.fleet.pipelines[call.job.pipeline].expiry_s
        state.expires_wall_s = None

    def _names(self, step: Step) -> dict[str, object]:
        required = self.fleet.pipelines[step.job.pipeline].required
        return {
            "job": str(step.job),
            "owner": step.job.owner,
            "task": step.task,
            "required": required,
        }
