"""Tasks' output stays on the agent that ran them. This fetches it from there on request."""

import contextlib
import os
from typing import Any, NoReturn

import msgspec
import trio

from mosaicd import codec
from mosaicd.consensus.wire import WireError, decode
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.wakeup import Condition
from mosaicd.fleet.model import Agent, Fleet
from transports import Node, StoreFull

SERVICE = 2
VERSION = 1
MAX_ENTRIES = 20
_MAX_BYTES = 2 << 20
_LIFETIME_S = 30


class Query(msgspec.Struct):
    task: str | None = None
    owner: str | None = None
    cycle: int | None = None
    last: int = 5


class _LogMessage(msgspec.Struct):
    version: int
    token: bytes
    query: Query | None = None
    entries: list[dict[str, Any]] = []


class TaskLogs:
    def __init__(self, fleet: Fleet, node: Node, ledger: Ledger) -> None:
        self._fleet = fleet
        self._node = node
        self._ledger = ledger
        self._answers: dict[bytes, list[dict[str, Any]] | None] = {}
        self._changed = Condition()

    def find(self, query: Query) -> list[dict[str, Any]]:
        found = [
            entry
            for entry in self._ledger.newest("logs")
            if query.task in (None, entry["task"])
            and query.owner in (None, entry["job"].split("/")[0])
            and query.cycle in (None, entry["cycle"])
        ]
        return found[: min(query.last, MAX_ENTRIES)]

    async def ask(
        self, agent: Agent, query: Query, timeout_s: float
    ) -> list[dict[str, Any]] | None:
        """None if the agent did not answer in time."""
        token = os.urandom(8)
        self._answers[token] = None
        try:
            await self._send(agent.node, _LogMessage(VERSION, token, query))
            deadline = trio.current_time() + timeout_s
            await self._changed.until(lambda: self._answers[token] is not None, deadline)
            return self._answers[token]
        finally:
            del self._answers[token]

    async def run(self) -> NoReturn:
        while True:
            delivery = await self._node.receive(SERVICE)
            data = b""  # if the disk has lost it, its asker times out
            with contextlib.suppress(OSError), delivery.open() as payload:
                data = payload.read(_MAX_BYTES)
            self._node.release(delivery)
            if not delivery.authenticated or delivery.source not in self._fleet.by_node:
                continue
            try:
                message = decode(data, _LogMessage)
            except WireError:
                continue  # its asker times out, and says so
            if message.query and message.version == VERSION:
                entries = self.find(message.query)
                await self._send(
                    delivery.source, _LogMessage(VERSION, message.token, None, entries)
                )
            elif message.token in self._answers:
                self._answers[message.token] = message.entries
                self._changed.notify()

    async def _send(self, node: int, message: _LogMessage) -> None:
        payload = [codec.pack(message)]
        try:
            await self._node.send(node, SERVICE, payload, lifetime_s=_LIFETIME_S, priority=1)
        except (StoreFull, trio.ClosedResourceError):
            return  # as above
