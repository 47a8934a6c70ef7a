"""What the daemon does for each request on its control socket."""

from typing import Annotated, Any

import msgspec
import trio

from mosaicd.client.protocol import Connection
from mosaicd.consensus.world import Job
from mosaicd.daemon import explain, status
from mosaicd.daemon.logbook import Query
from mosaicd.daemon.service import Service
from mosaicd.daemon.settings import Change
from mosaicd.execution.events import Event
from mosaicd.fleet.model import INPUT, RESULT
from mosaicd.fleet.table import suggest
from mosaicd.fleet.units import show_bytes

MAX_QUEUED_EVENTS = 1000
_LOG_TIMEOUT_S = 5

Message = dict[str, Any]


class _Submit(msgspec.Struct):
    pipeline: str
    size: Annotated[int, msgspec.Meta(ge=0)]


class _Result(msgspec.Struct):
    job: str


async def _status(service: Service, request: Message, connection: Connection) -> Message:
    return status.report(service)


async def _plan(service: Service, request: Message, connection: Connection) -> Message:
    return explain.plan_report(service)


async def _history(service: Service, request: Message, connection: Connection) -> Message:
    last = msgspec.convert(request.get("last", 10), int)
    return {"cycles": list(service.journal.history)[:last][::-1]}


async def _logs(service: Service, request: Message, connection: Connection) -> Message:
    member, query = service.member, msgspec.convert(request, Query)
    entries, unreachable = service.logbook.find(query), []
    if (name := msgspec.convert(request.get("agent"), str | None)) is not None:
        if name not in member.fleet.by_name:
            raise ValueError(f'there is no agent "{name}"; {suggest(name, member.fleet.by_name)}')
        others = [name]
        entries = entries if name == member.me.name else []
    else:
        # This agent's own tasks may have run on any agent that it shared a plan with.
        query.owner = query.owner or member.me.name
        cycles = [c for c in service.journal.history if query.cycle in (None, c["cycle"])]
        others = sorted(
            {a for c in [service.journal.current, *cycles[:5]] for a in c.get("agents", ())}
        )

    async def ask(name: str) -> None:
        found = await service.logbook.ask(member.fleet.by_name[name], query, _LOG_TIMEOUT_S)
        entries.extend(found or ())
        unreachable.extend([name] * (found is None))

    async with trio.open_nursery() as nursery:
        for other in others:
            if other != member.me.name and other in member.fleet.by_name:
                nursery.start_soon(ask, other)
    entries.sort(key=lambda entry: entry["time"])
    return {"logs": entries[-query.last :], "unreachable": sorted(unreachable)}


async def _set(service: Service, request: Message, connection: Connection) -> Message:
    member = service.member
    service.settings.apply(member.fleet, member.me.name, msgspec.convert(request, Change))
    return {}


async def _submit(service: Service, request: Message, connection: Connection) -> Message:
    submit, fleet, me = msgspec.convert(request, _Submit), service.member.fleet, service.member.me
    names = [pipeline.name for pipeline in fleet.owned(me.name) if INPUT in pipeline.tasks]
    if submit.pipeline not in names:
        hint = suggest(submit.pipeline, names)
        raise ValueError(f'{me.name} owns no pipeline "{submit.pipeline}" with an input; {hint}')
    pipeline = fleet.pipelines[submit.pipeline]
    if submit.size > (limit := pipeline.tasks[INPUT].product_bits / 8):
        raise ValueError(
            f"the file has {show_bytes(submit.size)}, and plans allow for {show_bytes(limit)}; "
            f"raise pipelines.{pipeline.name}.input in the fleet file"
        )
    later_bits = sum(task.product_bits for task in pipeline.tasks.values() if task.name != INPUT)
    service.products.make_room(submit.size + round(later_bits / 8))
    await connection.send({})
    path = service.products.scratch()
    try:
        with path.open("wb") as file:
            await connection.receive_file(file, submit.size)
        cycle = fleet.timing.cycle_at(service.host.wall_s())
        return {"job": str(await service.member.jobs.submit(pipeline, cycle, path))}
    finally:
        path.unlink(missing_ok=True)


async def _result(service: Service, request: Message, connection: Connection) -> None:
    name = msgspec.convert(request, _Result).job
    job = next((job for job in service.ledger.jobs if str(job) == name), None)
    if job is None or job.owner != service.member.me.name:
        raise ValueError(f'this agent has no job "{name}"; it may have expired')
    if not await _wait_for_result(service, job, connection):
        return
    with service.products.path(job, RESULT).open("rb") as file:
        size = service.ledger.jobs[job].products[RESULT].size
        await connection.send({"size": size})
        await connection.send_file(file, size)


async def _wait_for_result(service: Service, job: Job, connection: Connection) -> bool:
    while not service.products.holds(job, RESULT):
        state = service.ledger.jobs.get(job)
        if state is None or state.failure or service.ledger.life_s(job) <= 0:
            why = state.failure if state and state.failure else "it expired"
            await connection.send({"error": f"{job} has no result: {why}; see `mosaicctl logs`"})
            return False
        with trio.move_on_after(service.member.fleet.timing.step_s / 2):
            await connection.wait_closed()
            return False
    return True


async def _events(service: Service, request: Message, connection: Connection) -> Message:
    queue, waiting = trio.open_memory_channel[Event](MAX_QUEUED_EVENTS)

    def listen(event: Event) -> None:
        try:
            queue.send_nowait(event)
        except (trio.WouldBlock, trio.ClosedResourceError):
            queue.close()

    service.events.listeners.append(listen)
    try:
        await connection.send({})
        async for event in waiting:
            await connection.send(event)
    finally:
        service.events.listeners.remove(listen)
    return {"error": f"this reader fell more than {MAX_QUEUED_EVENTS} events behind"}


async def _heads(service: Service, request: Message, connection: Connection) -> Message:
    return {"heads": service.member.bundle_heads()}


HANDLERS = {
    "status": _status,
    "plan": _plan,
    "history": _history,
    "logs": _logs,
    "set": _set,
    "submit": _submit,
    "result": _result,
    "events": _events,
    "_heads": _heads,  # for the testbed; not public
}
