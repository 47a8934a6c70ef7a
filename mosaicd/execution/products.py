"""The product files of recurring jobs, kept in step with the ledger."""

import errno
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import trio

from mosaicd.consensus.world import Job
from mosaicd.execution.files import BLOCK_BYTES, digest_of, discard
from mosaicd.execution.ledger import MAX_CARRIED_JOBS, JobState, Ledger, Product
from transports.ranges import Ranges


def file_name(job: Job, task: str) -> str:
    return f"{str(job).replace('/', '.')}.{task}"


class ProductStore:
    """A file is whole on disk before the ledger names it. Any that it does not name is litter."""

    def __init__(
        self, folder: Path, ledger: Ledger, quota_bytes: int, is_vital: Callable[[Job], bool]
    ) -> None:
        """A job that `is_vital` goes on, however much else has piled up."""
        self._folder = folder
        self._ledger = ledger
        self.quota_bytes = quota_bytes
        self._is_vital = is_vital
        folder.mkdir(exist_ok=True)
        named = {self.path(job, t) for job, state in ledger.jobs.items() for t in state.products}
        present = set(folder.iterdir())
        for litter in present - named:
            discard(litter)
        for job, state in ledger.jobs.items():
            state.products = {
                t: p for t, p in state.products.items() if self.path(job, t) in present
            }

    @property
    def used_bytes(self) -> int:
        return sum(p.size for state in self._ledger.jobs.values() for p in state.products.values())

    def path(self, job: Job, task: str) -> Path:
        return self._folder / file_name(job, task)

    def holds(self, job: Job, task: str) -> bool:
        return job in self._ledger.jobs and task in self._ledger.jobs[job].held

    def open_job(self, job: Job, life_s: float) -> JobState:
        """The job's state. If the job is new here, it expires after `life_s`."""
        jobs = self._ledger.jobs
        if job not in jobs:
            if len(jobs) >= MAX_CARRIED_JOBS and not self._is_vital(job):
                raise OSError(errno.ENOSPC, f"this agent already remembers {MAX_CARRIED_JOBS} jobs")
            jobs[job] = JobState(self._ledger.steady_s() + life_s)
        return jobs[job]

    def check_room(self, size: int, job: Job) -> None:
        if size + (0 if self._is_vital(job) else self.used_bytes) > self.quota_bytes:
            raise OSError(errno.ENOSPC, "the quota for products is used up")

    async def adopt(self, job: Job, task: str, file: Path) -> Product:
        """Make `file` the product of `task`, and record the task as done."""
        size = file.stat().st_size
        self.check_room(size, job)
        product = Product((await digest_of(file)).hex(), size)
        await self._sync(file)
        await trio.lowlevel.checkpoint_if_cancelled()  # the job of a stopped run may be forgotten
        state = self._ledger.jobs[job]
        if task in state.held:  # a late copy arrived while it ran here, and may be in use
            return state.products[task]
        file.chmod(0o400)
        file.replace(self.path(job, task))
        state.products[task] = product
        state.spent.add(task)
        with trio.CancelScope(shield=True):
            await self._sync(self._folder)
        self._ledger.save(job)
        return product

    async def add_part(
        self, job: Job, task: str, whole: Product, offset: int, data: BinaryIO
    ) -> None:
        """Write what `data` holds at `offset`. Raises ValueError if the result is not `whole`."""
        state = self._ledger.jobs[job]
        path = self.path(job, task)
        product = state.products.get(task)
        if product is None or product.digest != whole.digest:
            self.drop(job, [task])
            self.check_room(whole.size, job)
            # One byte past the end stands for the check of its digest, so even an empty one waits.
            product = Product(whole.digest, whole.size, [(0, whole.size + 1)])
            state.products[task] = product
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            end = file.seek(offset)
            while block := data.read(min(BLOCK_BYTES, max(0, whole.size - end))):
                end += file.write(block)
                await trio.lowlevel.checkpoint()
        if state.products.get(task) is not product:
            return  # computed here or dropped meanwhile
        await self._sync(path, self._folder)
        missing = Ranges(product.missing)
        missing.remove(offset, end)
        complete = list(missing) == [(whole.size, whole.size + 1)]
        digest = await digest_of(path) if complete and path.exists() else b""
        if state.products.get(task) is not product:
            return
        if complete and digest.hex() != whole.digest:
            self.drop(job, [task])
            raise ValueError("its bytes do not match its digest")
        product.missing = [] if complete else list(missing)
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

    async def _sync(self, *paths: Path) -> None:
        await self._ledger.database.sync_files(paths, missing_ok=True)
