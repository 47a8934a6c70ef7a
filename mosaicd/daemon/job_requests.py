"""What the daemon does for `submit`, `result`, `cancel` and `jobs`."""

import contextlib
import math
import os
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import msgspec
import trio

from mosaicd import folders
from mosaicd.client.protocol import Connection, Progress, frame
from mosaicd.consensus.world import Job
from mosaicd.daemon import job_reports
from mosaicd.daemon.clients import until_closed
from mosaicd.daemon.service import Service
from mosaicd.dispatch.instructions import holder_of
from mosaicd.dispatch.stimuli import Cancelled
from mosaicd.dispatch.submitted.owner import MAX_JOBS
from mosaicd.dispatch.values import Blob
from mosaicd.execution.blobs import BlobLost, Draft
from mosaicd.execution.desk import Inputs, Terms
from mosaicd.execution.job_table import OPEN, JobRow
from mosaicd.fleet.model import INPUT, RESULT, Pipeline
from mosaicd.fleet.parameters import check_values
from mosaicd.fleet.table import suggest
from mosaicd.fleet.units import show_bytes

MAX_PRIORITY = 1000
MAX_LISTED = 50_000
_INPUT_SHARE = 0.9  # of the quota: the rest is left for the products of the jobs that wait
_STALL_S = 120  # a client that stops in mid-file gives up its room after this

Message = dict[str, Any]
_Size = Annotated[int, msgspec.Meta(ge=0)]


class _Upload(msgspec.Struct):
    size: _Size
    input: str | None = None  # None: the pipeline's only one
    name: bytes = b""
    folder: bool = False


class _Submit(msgspec.Struct):
    pipeline: str
    size: _Size | None = None  # of the only input, in place of `files`
    files: list[_Upload] = []
    parameters: dict[str, Any] = {}
    priority: Annotated[int, msgspec.Meta(ge=-MAX_PRIORITY, le=MAX_PRIORITY)] = 0
    deadline_s: Annotated[float, msgspec.Meta(gt=0, le=365 * 86400)] | None = None


class _Named(msgspec.Struct):
    job: str


class _Jobs(msgspec.Struct):
    job: str | None = None
    pipeline: str | None = None
    states: list[str] = []
    last: Annotated[int, msgspec.Meta(ge=1, le=MAX_LISTED)] = MAX_LISTED


def submitted_pipeline(service: Service, name: str) -> Pipeline:
    """Raises ValueError unless this agent can take one more job of that pipeline."""
    setup = service.driver.setup
    pipeline = setup.fleet.pipelines.get(name)
    if pipeline is None or not pipeline.submitted or setup.me.name not in pipeline.owners:
        names = [p.name for p in setup.fleet.owned(setup.me.name) if p.submitted]
        hint = suggest(name, names)
        raise ValueError(f'{setup.me.name} owns no pipeline "{name}" with an input; {hint}')
    if len(service.driver.dispatcher.jobs.queues.tickets) >= MAX_JOBS:
        raise ValueError(f"this agent has its limit of {MAX_JOBS} unfinished jobs; wait or cancel")
    return pipeline


async def _submit(service: Service, request: Message, connection: Connection) -> Message:
    order = msgspec.convert(request, _Submit)
    pipeline = submitted_pipeline(service, order.pipeline)
    terms = Terms(check_values(pipeline, order.parameters), order.priority, order.deadline_s)
    files = _by_input(pipeline, order.files if order.size is None else [_Upload(order.size)])
    blobs = service.state.blobs
    blobs.check_room(sum(file.size for file in files.values()), _INPUT_SHARE)
    await connection.send({})
    with contextlib.ExitStack() as stack:
        inputs: dict[str, tuple[Blob, Draft]] = {}
        for name, file in files.items():
            draft = stack.enter_context(blobs.draft())
            with trio.fail_after(_STALL_S) as stall:
                await connection.receive_file(draft, file.size, _renewing(stall))
            inputs[name] = draft.blob(file.name, folder=file.folder), draft
        await _check_folders(service, pipeline, inputs)
        if submitted_pipeline(service, order.pipeline).inputs != pipeline.inputs:
            raise ValueError("the fleet file has changed meanwhile; submit it again")
        warning = job_reports.warning(service, pipeline, terms)
        job = service.driver.desk.accept(pipeline, inputs, terms)
        await service.driver.desk.secure(inputs)
    return {"job": str(job), "warning": warning} if warning else {"job": str(job)}


def _renewing(stall: trio.CancelScope) -> Progress:
    def renew(size: int) -> None:
        stall.relative_deadline = _STALL_S

    return renew


def _by_input(pipeline: Pipeline, files: list[_Upload]) -> dict[str, _Upload]:
    """In the order in which their bytes will come."""
    by_input = {}
    for file in files:
        name = file.input
        if name is None and len(pipeline.inputs) == 1:
            name = pipeline.inputs[0]
        if name is None and pipeline.inputs:
            raise ValueError(f"{pipeline.name} takes {' and '.join(pipeline.inputs)}; name each")
        if name is None or name not in pipeline.inputs:
            hint = suggest(name or INPUT, pipeline.inputs)
            raise ValueError(f'{pipeline.name} has no input "{name or INPUT}"; {hint}')
        if name in by_input:
            raise ValueError(f"the input {name} is given twice")
        if file.name and not folders.is_file_name(os.fsdecode(file.name)):
            raise ValueError(f"the name of the input {name} is no plain file name")
        if not file.folder:
            _check_size(pipeline, name, file.size)
        by_input[name] = file
    if missing := [name for name in pipeline.inputs if name not in by_input]:
        raise ValueError(f"{pipeline.name} also needs the input {' and '.join(missing)}")
    return by_input


def _check_size(pipeline: Pipeline, name: str, size: int) -> None:
    limit = pipeline.tasks[name].product_bits / 8
    if size > limit:
        key = INPUT if pipeline.inputs == (INPUT,) else f"inputs.{name}"
        raise ValueError(
            f"the file has {size:,} bytes, and plans allow for {show_bytes(limit)}; "
            f"raise pipelines.{pipeline.name}.{key} in the fleet file"
        )


async def _check_folders(service: Service, pipeline: Pipeline, inputs: Inputs) -> None:
    for name, (blob, draft) in inputs.items():
        if blob.folder:
            with draft.open() as archive:
                work = service.state.ledger.database.work
                size = await work(partial(folders.unpack, archive, None))
            _check_size(pipeline, name, size)


async def _result(service: Service, request: Message, connection: Connection) -> Message | None:
    job, row = _find(service, msgspec.convert(request, _Named).job)
    ended: JobRow | None = row
    if row.state == OPEN:
        async with until_closed(connection):
            ended = await service.driver.desk.wait_ended(job)
    if ended is None or ended.state == OPEN:
        return None
    if ended.state != "done":
        return {"error": f"{job} has no result: {ended.record.reason}", "state": ended.state}
    holder = holder_of(ended.record.token)
    blobs = service.state.blobs
    try:
        source = await blobs.source(holder, RESULT)
    except BlobLost:
        raise ValueError(f"the result of {job} was damaged on disk; submit it again") from None
    blob = blobs.find(holder, RESULT)
    if blob is None:
        raise ValueError(f"the result of {job} has expired")
    head = {"size": blob.size, "name": blob.name, "folder": blob.folder}
    if isinstance(source, Path):
        with source.open("rb") as file:
            await connection.send(head)
            await connection.send_file(file, blob.size)
    else:
        await connection.send_raw(frame(head) + source)
    return None


async def _cancel(service: Service, request: Message, connection: Connection) -> Message:
    job, row = _find(service, msgspec.convert(request, _Named).job)
    if row.state != OPEN:
        return {"cancelled": False, "state": row.state}
    service.driver.inbox.put(Cancelled(job, "it was cancelled"))
    ended = await service.driver.desk.wait_ended(job)
    state = ended.state if ended else "cancelled"
    return {"cancelled": state == "cancelled", "state": state}


async def _jobs(service: Service, request: Message, connection: Connection) -> None:
    """The list comes in pages, newest first. The last says so."""
    wish = msgspec.convert(request, _Jobs)
    if wish.job is not None:
        _, row = _find(service, wish.job)
        blocked = job_reports.blocked_tasks(service)
        await connection.send({"jobs": [job_reports.describe(service, row, blocked, story=True)]})
        return
    if wish.pipeline is not None:
        _check_listable(service, wish.pipeline)
    for page in job_reports.pages(service, wish.pipeline, wish.states, wish.last):
        await connection.send({"jobs": page, "more": True})
    await connection.send({"jobs": []})


def _check_listable(service: Service, name: str) -> None:
    """Jobs can outlast their pipeline's place in the fleet file."""
    pipelines = service.driver.setup.fleet.pipelines
    if name not in pipelines and not service.driver.desk.table.page(math.inf, name, set()):
        raise ValueError(f'there is no pipeline "{name}"; {suggest(name, pipelines)}')


def _find(service: Service, name: str) -> tuple[Job, JobRow]:
    with contextlib.suppress(ValueError):
        job = Job.parse(name)
        if row := service.driver.desk.table.find(job):
            return job, row
    raise ValueError(f'this agent has no job "{name}"; it may have expired')


HANDLERS = {"submit": _submit, "result": _result, "cancel": _cancel, "jobs": _jobs}
