"""Plain store-and-forward for users: the daemon's side of `send`, `recv` and `bundles`.

On the mail service a payload is a mark with a version, the file's name, and its contents. On any
other service, and from stacks that know nothing of this, it is the contents alone.
"""

import contextlib
import dataclasses
import io
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, BinaryIO

import msgspec
import trio

from mosaicd.client.protocol import Connection, DaemonError
from mosaicd.daemon.service import Service
from mosaicd.fleet.table import suggest
from transports import GATEWAY, Delivery, Node, StoreFull

# Service numbers 1 and 2 carry products and logs, and 0 status reports.
SERVICE = 3

_MARK = b"MOSF\x01"
_MAX_NAME_BYTES = 255
_BLOCK_BYTES = 1 << 18
_STALL_S = 120  # a client that stops in mid-file gives up its room or its claim after this
_LOOK_S = 0.5  # only while a client waits: it may leave, and a reload replaces the node
_MAX_LISTED = 10_000

Message = dict[str, Any]

_claimed: set[bytes] = set()  # being handed to a client, so that no other gets it too


class _Send(msgspec.Struct):
    to: str
    name: bytes
    size: Annotated[int, msgspec.Meta(ge=0)]
    lifetime_s: Annotated[float, msgspec.Meta(gt=0)]
    priority: int = 1
    via: str | None = None
    wait: bool = False


class _Receive(msgspec.Struct):
    service: Annotated[int, msgspec.Meta(ge=SERVICE)] = SERVICE
    wait_s: float | None = 0  # None: until one comes


class _Ids(msgspec.Struct):
    ids: list[str]


class _List(msgspec.Struct):
    limit: Annotated[int, msgspec.Meta(ge=0, le=_MAX_LISTED)] = 100


async def _send(service: Service, request: Message, connection: Connection) -> Message | None:
    order = msgspec.convert(request, _Send)
    destination, number = _endpoint(service, order.to)
    via = None if order.via is None else _agent(service, order.via)
    if via == service.member.me.node:
        raise ValueError(f"{order.via} is this agent; --via names the next one on the way")
    if len(order.name) > _MAX_NAME_BYTES:
        raise ValueError(f"a file's name has at most {_MAX_NAME_BYTES} bytes")
    head = _MARK + bytes([len(order.name)]) + order.name if number == SERVICE else b""
    left, invited = order.size, False

    async def read() -> bytes:
        nonlocal left, invited
        if not invited:  # only now is it certain that there is room
            invited = True
            await connection.send({})
            if head:
                return head
        block = io.BytesIO()
        with trio.fail_after(_STALL_S):
            await connection.receive_file(block, min(left, _BLOCK_BYTES))
        left -= block.tell()
        return block.getvalue()

    with _running(service) as node:
        try:
            id = await node.send_stream(
                destination,
                number,
                len(head) + order.size,
                read,
                lifetime_s=order.lifetime_s,
                priority=order.priority,
                next_hop=via,
            )
        except StoreFull as error:
            return {"full": str(error)}
    if not invited:
        await connection.send({})
    await connection.send({"id": id.hex()})
    while order.wait and destination != service.member.me.node:
        with _running(service) as node, trio.move_on_after(_LOOK_S):
            return {"forwarded": await node.wait_forwarded(id)}
        await connection.send({"sent_bytes": min(node.sent_bytes(id), order.size)})
    return {"forwarded": True} if order.wait else None


async def _receive(service: Service, request: Message, connection: Connection) -> Message:
    """Hands over one file. It stays in the store until the client says that it has saved it."""
    wish = msgspec.convert(request, _Receive)
    delivery = await _claim(service, wish, connection)
    if delivery is None:
        return {}
    try:
        with delivery.open() as payload:
            name = _read_name(payload) if wish.service == SERVICE else b""
            left = delivery.size - payload.tell()
            await connection.send(
                {
                    "id": delivery.id.hex(),
                    "source": _name(service, delivery.source),
                    "authenticated": delivery.authenticated,
                    "name": name,
                    "size": left,
                }
            )
            while left:
                with trio.fail_after(_STALL_S):
                    await connection.send_file(payload, block := min(left, _BLOCK_BYTES))
                left -= block
        with trio.fail_after(_STALL_S):
            await connection.receive()
        with _running(service) as node:
            node.release(delivery)
            await node.sync()
        return {}
    finally:
        _claimed.discard(delivery.id)


async def _claim(service: Service, wish: _Receive, connection: Connection) -> Delivery | None:
    until_s = math.inf if wish.wait_s is None else trio.current_time() + wish.wait_s
    keep_alive = partial(connection.send, {"waiting": True})  # fails if the client has left
    while True:
        node = service.member.node
        waiting = [] if node.closed else node.deliveries(wish.service, len(_claimed) + 1)
        if delivery := next((d for d in waiting if d.id not in _claimed), None):
            if await node.verify(delivery, keep_alive) and delivery.id not in _claimed:
                _claimed.add(delivery.id)
                return delivery
            await trio.lowlevel.checkpoint()
            continue
        if not trio.current_time() < until_s:
            return None
        with trio.move_on_at(min(until_s, trio.current_time() + _LOOK_S)) as quiet:
            await node.wait_arrival(wish.service)
        if quiet.cancelled_caught:
            await keep_alive()


async def _saved(service: Service, request: Message, connection: Connection) -> Message:
    """A client saved these earlier, but was cut off before it could say so."""
    ids = {bytes.fromhex(id) for id in msgspec.convert(request, _Ids).ids}
    with _running(service) as node:
        for bundle in filter(None, map(node.bundle, ids)):
            if bundle.destination == service.member.me.node and bundle.service >= SERVICE:
                node.cancel(bundle.id)
        await node.sync()
    return {}


async def _bundles(service: Service, request: Message, connection: Connection) -> Message:
    node, limit = service.member.node, msgspec.convert(request, _List).limit
    rows = [
        dataclasses.asdict(bundle)
        | {
            "id": bundle.id.hex(),
            "source": _name(service, bundle.source),
            "destination": _name(service, bundle.destination),
            "next_hop": bundle.next_hop and _name(service, bundle.next_hop),
            "delivered": bundle.destination == service.member.me.node,
            "sent_bytes": min(node.sent_bytes(bundle.id), bundle.size),
        }
        for bundle in node.bundles(limit)
    ]
    arriving = [
        {"id": id.hex(), "received_bytes": held, "size": size}
        for id, held, size in node.arriving()[:limit]
    ]
    return {"store": dataclasses.asdict(node.stats()), "bundles": rows, "arriving": arriving}


@contextlib.contextmanager
def _running(service: Service) -> Iterator[Node]:
    try:
        if service.member.node.closed:
            raise trio.ClosedResourceError
        yield service.member.node
    except trio.ClosedResourceError:
        raise DaemonError("the daemon is taking up a new configuration; try again") from None


def _read_name(payload: BinaryIO) -> bytes:
    head = payload.read(len(_MARK) + 1)
    if head[:-1] == _MARK:
        return payload.read(head[-1])
    payload.seek(0)
    return b""


def _endpoint(service: Service, text: str) -> tuple[int, int]:
    if not text.startswith("ipn:"):
        return _agent(service, text), SERVICE
    if not (match := re.fullmatch(r"ipn:([0-9]{1,19})\.([0-9]{1,19})", text)):
        raise ValueError(f'"{text}" is no endpoint; write ipn:NODE.SERVICE, such as ipn:90.1')
    node, number = int(match[1]), int(match[2])
    if node in service.member.fleet.by_node and number < SERVICE:
        raise ValueError(f"an agent's services below {SERVICE} are the daemon's own")
    return node, number


def _agent(service: Service, name: str) -> int:
    agents = service.member.fleet.by_name
    if name not in agents:
        raise ValueError(f'there is no agent "{name}"; {suggest(name, agents)}')
    return agents[name].node


def _name(service: Service, node: int) -> str:
    if agent := service.member.fleet.by_node.get(node):
        return agent.name
    return {GATEWAY: "gateway", 0: "unknown"}.get(node, f"ipn:{node}")


HANDLERS = {"send": _send, "recv": _receive, "saved": _saved, "bundles": _bundles}
