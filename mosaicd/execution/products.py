"""The product files that an agent holds, kept in step with its ledger."""

import errno
import hashlib
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import trio

from mosaicd.consensus.world import Job
from mosaicd.execution.ledger import MAX_JOBS, JobState, Ledger, Product

BLOCK_BYTES = 1 << 18


def file_name(job: Job, task: str) -> str:
    return f"{str(job).replace('/', '.')}.{task}"


async def digest_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            digest.update(block)
            await trio.lowlevel.checkpoint()
    return digest.hexdigest()


class Products:
    """A file is whole on disk before the ledger names it. Any that it does not name is litter."""

    def __init__(self, folder: Path, ledger: Ledger, quota_bytes: int, *, durable: bool) -> None:
        self._folder, self._ledger, self._durable = folder, ledger, durable
        self.quota_bytes = quota_bytes
        # An agent's own required work goes on, however much else has piled up.
        self.is_vital: Callable[[Job], bool] = lambda job: False
        self._scratch_count = 0
        folder.mkdir(exist_ok=True)
        named = {self.path(job, t) for job, state in ledger.jobs.items() for t in state.products}
        present = set(folder.iterdir())
        for litter in present - named:
            self.discard(litter)
        for job, state in ledger.jobs.items():
            state.products = {
                t: p for t, p in state.products.items() if self.path(job, t) in present
            }

    @property
    def used_bytes(self) -> int:
        return sum(p.size for state in self._ledger.jobs.values() for p in state.products.values())

    def path(self, job: Job, task: str) -> Path:
        return self._folder / file_name(job, task)

    def scratch(self) -> Path:
        """A name for a file that is not yet a product."""
        self._scratch_count += 1
        return self._folder / f"scratch.{self._scratch_count}"

    @staticmethod
    def discard(path: Path) -> None:
        if path.is_dir() and not path.is_symlink():  # a task may have made a folder by mistake
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def holds(self, job: Job, task: str) -> bool:
        return job in self._ledger.jobs and task in self._ledger.jobs[job].held

    def open_job(self, job: Job, life_s: float) -> JobState:
        """The job's state. If the job is new here, it expires after `life_s`."""
        jobs = self._ledger.jobs
        if job not in jobs:
            if len(jobs) >= MAX_JOBS and not self.is_vital(job):
                raise OSError(errno.ENOSPC, f"this agent already remembers {MAX_JOBS} jobs")
            jobs[job] = JobState(self._ledger.steady_s() + life_s)
        return jobs[job]

    def make_room(self, size: int, job: Job | None = None) -> None:
        if size + (0 if job and self.is_vital(job) else self.used_bytes) > self.quota_bytes:
            raise OSError(errno.ENOSPC, "the quota for products is used up")

    async def adopt(self, job: Job, task: str, file: Path) -> Product:
        """Make `file` the product of `task`, and record the task as done."""
        product = Product(await digest_of(file), file.stat().st_size)
        self.make_room(product.size, job)
        state = self._ledger.jobs[job]
        if task in state.held:  # a late copy arrived while it ran here, and may be in use
            return state.products[task]
        await self._sync(file)
        file.chmod(0o400)
        file.replace(self.path(job, task))
        state.products[task] = product
        state.spent.add(task)
        await self._sync(self._folder)
        self._ledger.save(job)
        return product

    async def add_part(
        self, job: Job, task: str, whole: Product, offset: int, data: BinaryIO
    ) -> None:
        """Write what `data` holds at `offset`. Raises ValueError if the result is not `whole`."""
        state, path = self._ledger.jobs[job], self.path(job, task)
        product = state.products.get(task)
        if product is None or product.digest != whole.digest:
            self.drop(job, [task])
            self.make_room(whole.size, job)
            # One byte past the end stands for the check of its digest, so even an empty one waits.
            product = state.products[task] = Product(
                whole.digest, whole.size, [(0, whole.size + 1)]
            )
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            end = file.seek(offset)
            while block := data.read(min(BLOCK_BYTES, max(0, whole.size - end))):
                end += file.write(block)
                await trio.lowlevel.checkpoint()
            file.flush()
            await self._sync(file.fileno(), self._folder)
        cut = [((low, min(high, offset)), (max(low, end), high)) for low, high in product.missing]
        missing = [(low, high) for pair in cut for low, high in pair if low < high]
        complete = missing == [(whole.size, whole.size + 1)]
        digest = await digest_of(path) if complete and path.exists() else ""
        if state.products.get(task) is not product:
            return  # computed here or dropped meanwhile
        if complete and digest != whole.digest:
            self.drop(job, [task])
            raise ValueError("its bytes do not match its digest")
        product.missing = [] if complete else missing
        if complete:
            path.chmod(0o400)
        self._ledger.save(job)

    def drop(self, job: Job, tasks: Iterable[str]) -> None:
        products = self._ledger.jobs[job].products
        if dropped := [task for task in list(tasks) if products.pop(task, None)]:
            # Files first: on a full disk that makes the room for the ledger's write.
            for task in dropped:
                self.path(job, task).unlink(missing_ok=True)
            self._ledger.save(job)

    async def _sync(self, *paths: Path | int) -> None:
        if self._durable:
            await trio.to_thread.run_sync(_fsync, paths)


def _fsync(paths: Iterable[Path | int]) -> None:
    for path in paths:
        descriptor = os.dup(path) if isinstance(path, int) else os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
