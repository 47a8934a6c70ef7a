"""What the daemon does for the requests on its control socket that are not about jobs or mail."""

from typing import Any

import msgspec
import trio

from mosaicd.client.protocol import Connection, frame
from mosaicd.daemon import explain, job_overview, status
from mosaicd.daemon.clients import until_closed
from mosaicd.daemon.service import Service
from mosaicd.daemon.settings import Change
from mosaicd.daemon.task_logs import Query
from mosaicd.execution.event_bus import Notice
from mosaicd.execution.wakeup import Condition
from mosaicd.fleet.model import INPUT, RESULT, Fleet
from mosaicd.fleet.table import suggest
from mosaicd.fleet.units import show_bytes

MAX_QUEUED_EVENT_BYTES = 16 << 20
_LOG_TIMEOUT_S = 5
_MAX_ASKED = 32  # agents asked for their logs

Message = dict[str, Any]


class _Events(msgspec.Struct):
    kinds: frozenset[str] | None = None  # None: all


async def _status(service: Service, request: Message, connection: Connection) -> Message:
    return status.report(service)


async def _plan(service: Service, request: Message, connection: Connection) -> Message:
    return explain.plan_report(service)


async def _history(service: Service, request: Message, connection: Connection) -> Message:
    last = msgspec.convert(request.get("last", 10), int)
    return {"cycles": list(service.history.cycles)[:last][::-1]}


async def _logs(service: Service, request: Message, connection: Connection) -> Message:
    member = service.member
    query = msgspec.convert(request, Query)
    entries = service.task_logs.find(query)
    unreachable = []
    if (name := msgspec.convert(request.get("agent"), str | None)) is not None:
        if name not in member.fleet.by_name:
            raise ValueError(f'there is no agent "{name}"; {suggest(name, member.fleet.by_name)}')
        others = [name]
        entries = entries if name == member.me.name else []
    else:
        # This agent's own tasks may have run on any agent that it shared a plan or a job with.
        query.owner = query.owner or member.me.name
        cycles = [c for c in service.history.cycles if query.cycle in (None, c["cycle"])]
        planned = {a for c in [service.history.current, *cycles[:5]] for a in c.get("agents", ())}
        learned = service.driver.dispatcher.estimates.learned()
        others = sorted(planned | {entry.agent for entry in learned})[:_MAX_ASKED]

    async def ask(name: str) -> None:
        found = await service.task_logs.ask(member.fleet.by_name[name], query, _LOG_TIMEOUT_S)
        entries.extend(found or ())
        if found is None:
            unreachable.append(name)

    async with trio.open_nursery() as nursery:
        for other in others:
            if other != member.me.name and other in member.fleet.by_name:
                nursery.start_soon(ask, other)
    entries.sort(key=lambda entry: entry["time"])
    report: Message = {"logs": entries[-query.last :], "unreachable": sorted(unreachable)}
    if not entries and (warning := _unknown_name(member.fleet, query)):
        report["warning"] = warning
    return report


def _unknown_name(fleet: Fleet, query: Query) -> str | None:
    tasks = sorted({task for _, task in fleet.task_numbers} - {INPUT, RESULT})
    if query.task is not None and query.task not in tasks:
        return f'there is no task "{query.task}"; {suggest(query.task, tasks)}'
    if query.owner is not None and query.owner not in fleet.by_name:
        return f'there is no agent "{query.owner}"; {suggest(query.owner, fleet.by_name)}'
    return None


async def _set(service: Service, request: Message, connection: Connection) -> Message:
    service.change_settings(msgspec.convert(request, Change))
    return {}


async def _reload(service: Service, request: Message, connection: Connection) -> Message:
    service.reload()
    if service.reload_error:
        raise ValueError(f"the old configuration stays: {service.reload_error}")
    return {}


async def _events(service: Service, request: Message, connection: Connection) -> Message | None:
    kinds = msgspec.convert(request, _Events).kinds
    queued = bytearray(frame({}))
    filled = Condition()

    def listen(notice: Notice) -> None:
        if len(queued) <= MAX_QUEUED_EVENT_BYTES and (kinds is None or notice.event.kind in kinds):
            queued.extend(frame(notice.row))
            filled.notify()

    service.events.listeners.append(listen)
    try:
        async with until_closed(connection):
            overflowed = False
            while not overflowed:
                await filled.until(lambda: queued)
                overflowed = len(queued) > MAX_QUEUED_EVENT_BYTES
                batch = bytes(queued)
                queued.clear()
                await connection.send_raw(batch)
            return {"error": f"this reader fell {show_bytes(MAX_QUEUED_EVENT_BYTES)} behind"}
    finally:
        service.events.listeners.remove(listen)
    return None


async def _overview(service: Service, request: Message, connection: Connection) -> Message:
    return job_overview.overview(service)


async def _heads(service: Service, request: Message, connection: Connection) -> Message:
    return {"heads": service.member.bundle_heads()}


HANDLERS = {
    "status": _status,
    "plan": _plan,
    "history": _history,
    "logs": _logs,
    "set": _set,
    "reload": _reload,
    "events": _events,
    "_overview": _overview,  # for the dashboard; not public
    "_heads": _heads,  # for the testbed; not public
}
