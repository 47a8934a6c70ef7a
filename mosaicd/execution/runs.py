"""Carries out the dispatcher's runs: from a task's stored inputs to its stored product."""

import io
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from mosaicd import folders
from mosaicd.dispatch.instructions import SaveErrand, SaveJob, StartRun, StopRun
from mosaicd.dispatch.stimuli import RunEnded, RunLoading
from mosaicd.dispatch.values import Blob
from mosaicd.events import TaskCancelled, TaskDone, TaskFailed, TaskStarted
from mosaicd.execution.blobs import BlobLost, BlobStore
from mosaicd.execution.event_bus import EventBus
from mosaicd.execution.files import digest_of, discard, link_or_copy
from mosaicd.execution.inbox import Inbox
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.products import ProductStore
from mosaicd.execution.runners import Brake, Call, RunFailed, Runner
from mosaicd.fleet.model import RESULT, Fleet, Pipeline, TaskSpec

_TAIL_CHARACTERS = 600  # of a failed task's output, in the reason that its owner gets
_LINGER_S = 12.0  # longer than any grace: a task that is being stopped may still write


@dataclass(eq=False)
class _Active:
    order: StartRun
    pipeline: Pipeline
    folder: Path  # holds the run's inputs and output, and whatever else it leaves beside them
    began_at: float
    paused_at: float | None = None
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    brake: Brake = field(default_factory=Brake)
    log: bytearray = field(default_factory=bytearray)

    @property
    def spec(self) -> TaskSpec:
        return self.pipeline.tasks[self.order.task]

    @property
    def names(self) -> tuple[str, str, str, bool]:
        job = self.order.job
        return str(job), job.owner, self.order.task, self.pipeline.required

    def ran_s(self, now: float) -> float:
        return (now if self.paused_at is None else self.paused_at) - self.began_at

    def facts(self, now: float) -> tuple[float, float, str]:
        """How long it has run, how long it should have, and what it printed."""
        return round(self.ran_s(now), 4), self.order.time_s, self.log.decode(errors="replace")


class _InputLost(Exception):
    """Holds the name of the input."""


class TaskRunner:
    def __init__(
        self,
        me: str,
        fleet: Callable[[], Fleet],
        folder: Path,
        nursery: trio.Nursery,
        *,
        runner: Runner,
        ledger: Ledger,
        products: ProductStore,
        blobs: BlobStore,
        inbox: Inbox,
        events: EventBus,
        save: Callable[[SaveJob | SaveErrand], None],
    ) -> None:
        self._me = me
        self._fleet = fleet
        self._folder = folder
        self._nursery = nursery
        self._runner = runner
        self._ledger = ledger
        self._products = products
        self._blobs = blobs
        self._inbox = inbox
        self._events = events
        self._save = save
        self._active: dict[int, _Active] = {}
        self._emptied: list[Path] = []  # folders to use again, which is much quicker than new ones
        discard(folder)
        folder.mkdir(exist_ok=True)

    def start(self, order: StartRun, now: float) -> None:
        """`now` is when the dispatcher decided, so that both count a run's time alike."""
        pipeline = self._fleet().pipelines.get(order.job.pipeline)
        if pipeline is None or order.task not in pipeline.tasks:
            self._inbox.put(RunEnded(order.run, failure="the fleet file no longer has it"))
            return
        folder = self._emptied.pop() if self._emptied else self._folder / f"{order.run:x}"
        active = _Active(order, pipeline, folder, now)
        self._active[order.run] = active
        self._nursery.start_soon(self._run, active)

    def set_paused(self, run: int, paused: bool, now: float) -> None:
        if active := self._active.get(run):
            if active.paused_at is not None:
                active.began_at += now - active.paused_at
            active.paused_at = now if paused else None
            active.brake.set_paused(paused)

    def stop(self, order: StopRun, now: float) -> None:
        if active := self._active.pop(order.run, None):
            active.scope.cancel()
            kind = TaskFailed if order.failed else TaskCancelled
            self._events.emit(kind(*active.names, *active.facts(now), order.reason), now)

    def time_out(self, run: int, reason: str, now: float) -> None:
        """Stop a run as a failure, and report that like any other, with what it printed."""
        if active := self._active.pop(run, None):
            active.scope.cancel()
            self._report(active, RunEnded(run, failure=reason), now)

    async def _run(self, active: _Active) -> None:
        with active.scope:
            ended = await self._attempt(active)
            if self._active.pop(active.order.run, None):
                self._report(active, ended, trio.current_time())
        if not active.scope.cancel_called and _empty(active.folder):
            self._emptied.append(active.folder)
            return
        database = self._ledger.database
        await database.work(lambda: discard(active.folder))
        if active.scope.cancel_called and database.durable:
            await trio.sleep(_LINGER_S)
            await database.work(lambda: discard(active.folder))

    async def _attempt(self, active: _Active) -> RunEnded:
        run = active.order.run
        try:
            product = await self._perform(active)
            return RunEnded(run, product)
        except _InputLost as lost:
            return RunEnded(
                run, failure=f"its input {lost} has changed on disk", lost_input=str(lost)
            )
        except (RunFailed, folders.FolderError) as error:
            return RunEnded(run, failure=_as_text(error))
        except OSError as error:
            return RunEnded(run, failure=_as_text(error.strerror or error))

    def _report(self, active: _Active, ended: RunEnded, now: float) -> None:
        if product := ended.product:
            more = product.digest.hex(), product.size, active.order.reward
            self._events.emit(TaskDone(*active.names, *active.facts(now), *more), now)
        else:
            self._events.emit(TaskFailed(*active.names, *active.facts(now), ended.failure), now)
        self._inbox.put(replace(ended, output="" if product else _tail(active.log)))

    async def _perform(self, active: _Active) -> Blob:
        order = active.order
        spec = active.spec
        active.folder.mkdir(exist_ok=True)
        if not active.pipeline.submitted:
            self._products.open_job(order.job, order.life_s)
        inputs = {}
        digests = {}
        for need in spec.needs:
            inputs[need], digests[need] = await self._lay_out(active, need)
        output = active.folder / RESULT
        if spec.output:
            output.mkdir()
            output /= os.fsdecode(spec.output.removesuffix("/").encode())
        if spec.output.endswith("/"):
            output.mkdir()
        await trio.lowlevel.checkpoint_if_cancelled()  # a thread returns even if it was stopped
        await self._mark(active)
        await trio.lowlevel.checkpoint_if_cancelled()
        self._events.emit(TaskStarted(*active.names, digests))
        call = Call(
            agent=self._me,
            job=order.job,
            task=order.task,
            inputs=inputs,
            output=output,
            time_s=order.time_s,
            product_bytes=round(spec.product_bits / 8),
            parameters=order.parameters or active.pipeline.parameters,
            log=active.log,
            brake=active.brake,
            on_loading=lambda is_loading: self._inbox.put(RunLoading(order.run, is_loading)),
        )
        await self._runner(call)
        return await self._store(active, await self._collect(active, output))

    async def _lay_out(self, active: _Active, need: str) -> tuple[Path, str]:
        """Put an input where the task can read it. Returns its path and its digest."""
        order = active.order
        blob = order.inputs.get(need) or await self._check_product(active, need)
        path = active.folder / need
        if blob.name:
            path.mkdir()
            path /= os.fsdecode(blob.name)
        file = active.folder / f"{need}.tar" if blob.folder else path
        try:
            if active.pipeline.submitted:
                await self._blobs.copy_to(order.holder, need, file)
            else:
                link_or_copy(self._products.path(order.job, need), file)
        except BlobLost:
            raise _InputLost(need) from None
        if blob.folder:
            with file.open("rb") as archive:
                await self._ledger.database.work(lambda: folders.unpack(archive, path))
            file.unlink()
        return path, blob.digest.hex()

    async def _check_product(self, active: _Active, need: str) -> Blob:
        job = active.order.job
        if not self._products.holds(job, need):
            raise _InputLost(need)
        product = self._ledger.jobs[job].products[need]
        digest = await digest_of(self._products.path(job, need))
        if digest.hex() != product.digest:
            self._products.drop(job, [need])
            raise _InputLost(need)
        return Blob(digest, product.size, *_file_name(active.pipeline.tasks[need]))

    async def _mark(self, active: _Active) -> None:
        """A pinned task is on disk before it starts: after a crash, never is better than twice."""
        order = active.order
        if order.mark:
            self._save(order.mark)
            await self._ledger.database.sync()
        elif not active.pipeline.submitted and self._fleet().pinned(active.spec, order.job.owner):
            self._ledger.jobs[order.job].spent.add(order.task)
            self._ledger.save(order.job)

    async def _collect(self, active: _Active, output: Path) -> Path:
        """The task's output as one plain file. One past the quota is refused before it is read."""
        spec = active.spec
        is_folder = spec.output.endswith("/")
        if not os.path.lexists(output):
            if active.pipeline.consumers(spec.name) and not _may_be_empty(active.pipeline, spec):
                raise RunFailed("it wrote no output file")
            output.parent.mkdir(exist_ok=True)
            output.touch()
        if output.is_symlink() or not (output.is_dir() if is_folder else output.is_file()):
            if output.is_dir() and not output.is_symlink():
                raise RunFailed('its output is a folder; give the task output = "NAME/"')
            raise RunFailed(f"its output is not a {'folder' if is_folder else 'plain file'}")
        work = self._ledger.database.work
        size = await work(lambda: folders.size_of(output)) if is_folder else output.stat().st_size
        if active.pipeline.submitted:
            self._blobs.check_room(size)
        else:
            self._products.check_room(size, active.order.job)
        if not is_folder and output.stat().st_nlink == 1:
            return output
        # A file with another name, such as an input, must not change when that one does.
        packed = active.folder / f"{RESULT}.packed"
        with packed.open("wb") as file:
            await work(lambda: folders.pack(output, file) if is_folder else _copy(output, file))
        return packed

    async def _store(self, active: _Active, file: Path) -> Blob:
        order = active.order
        name, is_folder = _file_name(active.spec)
        if not active.pipeline.submitted:
            product = await self._products.adopt(order.job, order.task, file)
            return Blob(bytes.fromhex(product.digest), product.size, name, is_folder)
        with self._blobs.draft() as draft:
            await draft.take_over(file)
            await trio.lowlevel.checkpoint_if_cancelled()
            blob = self._blobs.put(
                order.holder, order.task, draft.blob(name, folder=is_folder), draft
            )
        if order.mark:  # it cannot be made again
            await self._blobs.sync([blob])
            await self._ledger.database.sync()
        return blob


def _empty(folder: Path) -> bool:
    """Returns False if it holds folders, which may be large, or is not as it was made."""
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                os.unlink(entry.path)  # noqa: PTH108  (a Path for each would cost more than this)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _file_name(spec: TaskSpec) -> tuple[bytes, bool]:
    """The name of a task's product, and whether it is a folder."""
    return spec.output.removesuffix("/").encode(), spec.output.endswith("/")


def _may_be_empty(pipeline: Pipeline, spec: TaskSpec) -> bool:
    """A job that runs by itself, for its effect, need have no result."""
    return bool(pipeline.every_s) and spec.name == pipeline.last_task


def _copy(source: Path, target: io.BufferedWriter) -> None:
    with source.open("rb") as file:
        shutil.copyfileobj(file, target)


def _tail(log: bytearray) -> str:
    return log.decode(errors="replace").strip()[-_TAIL_CHARACTERS:]


def _as_text(problem: object) -> str:
    """A file's name in a message may hold bytes that are not UTF-8."""
    return str(problem).encode(errors="replace").decode()
