"""What agents say to each other about submitted jobs.

Orders, parcels, replies and releases must arrive, so they are bundles. Calls and adverts are single
datagrams, which are repeated when they matter. Nothing here holds a time of day.
"""

from enum import IntEnum
from typing import Annotated

import msgspec

from mosaicd.consensus.record import Word
from mosaicd.dispatch.values import Blob, Stamp
from mosaicd.fleet.model import Parameter

MAX_HOPS = 12
MAX_ASKED = 24  # orders in one call
MAX_SLOTS = 16  # processors of one kind whose backlog an advert gives
MAX_STAMPS = 12  # in one advert; more follow in further ones

_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
_Path = Annotated[bytes, msgspec.Meta(min_length=1, max_length=MAX_HOPS + 1)]  # roster indices
_Size = Annotated[int, msgspec.Meta(ge=0)]


class Order(msgspec.Struct, frozen=True, array_like=True, tag=0):
    """Asks a helper to run some tasks of a job, each on the product of the one before."""

    number: Word
    job: str
    token: int
    tasks: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    versions: tuple[bytes | None, ...]  # None where the owner has no program of its own
    inputs: dict[str, Blob]
    enclosed: tuple[str, ...]  # the inputs whose bytes follow, in this order
    coming: tuple[str, ...]  # those on their way as parcels. The helper should hold the rest
    parameters: dict[str, Parameter]
    priority: int
    life_s: _Seconds  # what the job had left when this was sent
    age_s: _Seconds  # and how long it had been under way
    sole: bool  # no other agent could take it over, so it must outlast a restart
    repeat: bool  # a pinned task that has been ordered before


class Parcel(msgspec.Struct, frozen=True, array_like=True, tag=1):
    """A large input. Its bytes follow."""

    blob: Blob


class Stage(msgspec.Struct, frozen=True, array_like=True):
    """How one task of an order went."""

    task: str
    ran_s: _Seconds
    size: _Size  # of its product


class Reply(msgspec.Struct, frozen=True, array_like=True, tag=2):
    """The end of an order: a product whose bytes follow, a failure, or a refusal."""

    number: Word
    job: str
    token: int
    task: str  # the last one, or the one that failed
    stages: tuple[Stage, ...] = ()
    held_s: _Seconds = 0  # from the arrival of the last input to this reply
    product: Blob | None = None
    failure: str = ""
    refusal: str = ""
    lacks: tuple[bytes, ...] = ()  # digests that it no longer holds


class Release(msgspec.Struct, frozen=True, array_like=True, tag=3):
    """The owner no longer wants one order or, with no number, anything of a job."""

    token: int
    number: Word | None = None
    may_finish: bool = False  # a run is merely needless. False: the job was called off


Letter = Order | Parcel | Reply | Release


class Phase(IntEnum):
    """How far an order has got."""

    UNKNOWN = 0  # to the helper: it is still on its way, or lost
    AWAITING = 1  # a parcel is still on its way
    QUEUED = 2
    RUNNING = 3
    REPLIED = 4


class OrderNews(msgspec.Struct, frozen=True, array_like=True):
    number: Word
    phase: Phase
    held_ms: Word = 0  # since its last input arrived
    ran_ms: Word = 0
    size: _Size = 0  # of the product that is on its way back


class Seek(msgspec.Struct, frozen=True, array_like=True, tag=0):
    """An owner's call to every agent that it can reach. Each answers, and passes it on."""

    serial: Word
    path: _Path  # from the owner to the sender
    told: Annotated[bytes, msgspec.Meta(max_length=32)]  # a mask of those that have it already
    ns_per_byte: _Size  # summed over the hops so far, the receiver's included
    rates_known: bool


class Poll(msgspec.Struct, frozen=True, array_like=True, tag=1):
    """An owner's call to one helper."""

    serial: Word
    path: _Path  # from the owner to the helper
    orders: Annotated[tuple[Word, ...], msgspec.Meta(max_length=MAX_ASKED)] = ()
    wants_stamps: bool = False


class Advert(msgspec.Struct, frozen=True, array_like=True, tag=2):
    """A helper's answer to either call, also sent when an order arrives."""

    serial: Word  # of the call, or 0
    path: _Path  # from the helper to the owner
    incarnation: Word
    helps: bool
    time_percent: _Size  # its capability level's factors
    energy_percent: _Size
    claimed_percent: _Size  # of recent time, in which its own work left no room for a favour
    # For each kind of processor in the fleet: how many it has, and when the first few are free.
    processors: tuple[tuple[_Size, tuple[Word, ...]], ...]
    orders: tuple[OrderNews, ...] = ()
    sought: tuple[_Size, bool] | None = None  # a seek's `ns_per_byte` and `rates_known`


class Stamps(msgspec.Struct, frozen=True, array_like=True, tag=3):
    """Some of a helper's programs, for a poll that asked."""

    path: _Path
    by_task: Annotated[dict[str, Stamp], msgspec.Meta(max_length=MAX_STAMPS)]


class Complaint(msgspec.Struct, frozen=True, array_like=True, tag=4):
    """Tells a helper that an owner avoids it, so that its own `status` can say so."""

    path: _Path
    task: str
    for_s: _Seconds
    reason: Annotated[str, msgspec.Meta(max_length=160)]


Datagram = Seek | Poll | Advert | Stamps | Complaint
