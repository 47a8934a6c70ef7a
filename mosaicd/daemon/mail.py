"""Plain store-and-forward for users: the daemon's side of `send`, `recv`, `ping` and the like.

On the mail service a payload is a mark with a version, the file's name, and its contents. On any
other service, and from stacks that know nothing of this, it is the contents alone.
"""

import dataclasses
import io
import math
import re
from functools import partial
from typing import Annotated, Any, BinaryIO

import msgspec
import trio

from mosaicd.client.protocol import Connection
from mosaicd.daemon.service import Service
from mosaicd.fleet.table import suggest
from mosaicd.fleet.units import show_bytes
from transports import GATEWAY, Delivery, Node, StoreFull

# Service numbers 1 and 2 carry products and logs, and 0 status reports and pings.
SERVICE = 3
_ECHO_SERVICE = 0

_MARK = b"MOSF\x01"
_MAX_NAME_BYTES = 255
_BLOCK_BYTES = 1 << 18
_STALL_S = 120  # a client that stops in mid-file gives up its room or its claim after this
_LOOK_S = 0.5  # only while a client waits: it may leave, and a reload replaces the node
_MAX_LISTED = 10_000
_MIN_ID_DIGITS = 4
_MAX_PING_S = 3600  # a ping holds its seat at the control socket even if its client has left

Message = dict[str, Any]

_claimed: set[bytes] = set()  # being handed to a client, so that no other gets it too


class _Send(msgspec.Struct):
    to: str
    name: bytes
    size: Annotated[int, msgspec.Meta(ge=0)]
    lifetime_s: Annotated[float, msgspec.Meta(gt=0)]
    priority: int = 1
    via: str | None = None
    from_service: Annotated[int, msgspec.Meta(ge=SERVICE)] = SERVICE
    wait: bool = False  # the mosaicctl of 0.1.0 waits this way, and later ones ask for `departure`


class _PingRequest(msgspec.Struct):
    to: str
    size: int
    wait_s: Annotated[float, msgspec.Meta(gt=0, le=_MAX_PING_S)]


class _Departure(msgspec.Struct):
    id: str
    wait_s: Annotated[float, msgspec.Meta(ge=0)]


class _Cancel(msgspec.Struct):
    id: str  # or its first digits


class _Receive(msgspec.Struct):
    service: Annotated[int, msgspec.Meta(ge=SERVICE)] = SERVICE
    wait_s: float | None = 0  # None: until one comes


class _Ids(msgspec.Struct):
    ids: list[str]


class _List(msgspec.Struct):
    limit: Annotated[int, msgspec.Meta(ge=0, le=_MAX_LISTED)] = 100


async def _send(service: Service, request: Message, connection: Connection) -> Message:
    order = msgspec.convert(request, _Send)
    destination, number = _endpoint(service, order.to, SERVICE)
    if destination in service.member.fleet.by_node and number < SERVICE:
        raise ValueError(f"an agent's services below {SERVICE} are the daemon's own")
    via = None if order.via is None else _agent(service, order.via)
    if via == service.member.me.node:
        raise ValueError(f"{order.via} is this agent; --via names the next one on the way")
    if len(order.name) > _MAX_NAME_BYTES:
        raise ValueError(f"a file's name has at most {_MAX_NAME_BYTES} bytes")
    head = _MARK + bytes([len(order.name)]) + order.name if number == SERVICE else b""
    if via is None:
        _check_fits_gateway(service, destination, len(head) + order.size)
    left = order.size
    invited = False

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

    node = _open_node(service)
    try:
        id = await node.send_stream(
            destination,
            number,
            len(head) + order.size,
            read,
            lifetime_s=order.lifetime_s,
            priority=order.priority,
            next_hop=via,
            source_service=order.from_service,
        )
    except StoreFull as error:
        return {"full": str(error)}
    if not invited:
        await connection.send({})
    reply: Message = {"id": id.hex()}
    while order.wait and "forwarded" not in reply:
        await connection.send(reply)
        reply = await _departure(service, {"id": id.hex(), "wait_s": _LOOK_S}, connection)
    return reply


def _check_fits_gateway(service: Service, destination: int, size: int) -> None:
    if destination in service.member.fleet.by_node:
        return
    for gateway in service.member.node.config.all_gateways:
        if destination in gateway.nodes and gateway.key and size > gateway.max_bundle_bytes:
            raise ValueError(
                f"{gateway.name} applies BPSec, and so passes at most "
                f"{show_bytes(gateway.max_bundle_bytes)} in a bundle; split the file"
            )


async def _departure(service: Service, request: Message, connection: Connection) -> Message:
    """How a bundle of ours stands, once it has left or a moment has passed."""
    wish = msgspec.convert(request, _Departure)
    id = bytes.fromhex(wish.id)
    node = service.member.node
    with trio.move_on_after(min(wish.wait_s, _LOOK_S)):
        if node.closed:  # a new one is about to take its place
            await trio.sleep_forever()
        await node.wait_forwarded(id)
    if node.closed:
        return {"sent_bytes": 0, "refusal": None}
    bundle = node.bundle(id)
    if bundle is None:
        return {"forwarded": await node.wait_forwarded(id)}
    if bundle.destination == node.config.node:
        return {"forwarded": True}
    return {"sent_bytes": min(node.sent_bytes(id), bundle.size), "refusal": bundle.refusal}


async def _ping(service: Service, request: Message, connection: Connection) -> Message:
    order = msgspec.convert(request, _PingRequest)
    destination, number = _endpoint(service, order.to, _ECHO_SERVICE)
    if destination in service.member.fleet.by_node and number != _ECHO_SERVICE:
        raise ValueError(f"an agent's echo service is ipn:{destination}.{_ECHO_SERVICE}")
    node = _open_node(service)
    try:
        round_trip_s = await node.ping(destination, number, size=order.size, timeout_s=order.wait_s)
    except StoreFull as error:
        return {"full": str(error)}
    return {"round_trip_s": round_trip_s}


async def _cancel(service: Service, request: Message, connection: Connection) -> Message:
    digits = msgspec.convert(request, _Cancel).id.lower()
    if len(digits) < _MIN_ID_DIGITS:
        raise ValueError(f"give at least {_MIN_ID_DIGITS} digits of the bundle's id")
    node = _open_node(service)
    ids = [id for id in node.bundle_ids() if id.hex().startswith(digits)]
    if not ids:
        raise ValueError(f"no stored bundle has the id {digits}")
    if len(ids) > 1:
        raise ValueError(f"{len(ids)} bundles begin with {digits}; give more digits")
    node.cancel(ids[0])
    await node.sync()
    return {"id": ids[0].hex()}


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
        node = _open_node(service)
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
    node = _open_node(service)
    for bundle in filter(None, map(node.bundle, ids)):
        if bundle.destination == service.member.me.node and bundle.service >= SERVICE:
            node.cancel(bundle.id)
    await node.sync()
    return {}


async def _bundles(service: Service, request: Message, connection: Connection) -> Message:
    node = service.member.node
    limit = msgspec.convert(request, _List).limit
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
    return {
        "store": dataclasses.asdict(node.stats()),
        "bundles": rows,
        "arriving": arriving,
        "gateways": [dataclasses.asdict(gateway) for gateway in node.gateways()],
    }


def _open_node(service: Service) -> Node:
    if service.member.node.closed:
        raise trio.ClosedResourceError
    return service.member.node


def _read_name(payload: BinaryIO) -> bytes:
    head = payload.read(len(_MARK) + 1)
    if head[:-1] == _MARK:
        return payload.read(head[-1])
    payload.seek(0)
    return b""


def _endpoint(service: Service, text: str, default_service: int) -> tuple[int, int]:
    """The node and service numbers of an agent's name, or of ipn:NODE.SERVICE."""
    if not text.startswith("ipn:"):
        return _agent(service, text), default_service
    if not (match := re.fullmatch(r"ipn:([0-9]{1,19})\.([0-9]{1,19})", text)):
        raise ValueError(f'"{text}" is no endpoint; write ipn:NODE.SERVICE, such as ipn:90.1')
    return int(match[1]), int(match[2])


def _agent(service: Service, name: str) -> int:
    agents = service.member.fleet.by_name
    if name not in agents:
        raise ValueError(f'there is no agent "{name}"; {suggest(name, agents)}')
    return agents[name].node


def _name(service: Service, node: int) -> str:
    if agent := service.member.fleet.by_node.get(node):
        return agent.name
    return {GATEWAY: "gateway", 0: "unknown"}.get(node, f"ipn:{node}")


HANDLERS = {
    "send": _send,
    "recv": _receive,
    "saved": _saved,
    "bundles": _bundles,
    "departure": _departure,
    "cancel_bundle": _cancel,
    "ping": _ping,
}
