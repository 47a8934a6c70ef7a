"""Everything that can happen to the dispatcher."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from mosaicd.consensus.world import Job
from mosaicd.dispatch.messages import Order, Release, Reply
from mosaicd.dispatch.planned.advice import Advice
from mosaicd.dispatch.values import Blob, Load, Neighbour, Progress, Setup, Stream, Ticket


@dataclass(frozen=True)
class Configured:
    setup: Setup


@dataclass(frozen=True)
class NeighboursChanged:
    neighbours: Mapping[str, Neighbour]


@dataclass(frozen=True)
class RatesChanged:
    rates_bps: Mapping[str, float]  # by neighbour, as the robot has set them


@dataclass(frozen=True)
class Heard:
    """A control message from a neighbour: a heartbeat, or a datagram about submitted jobs."""

    sender: str
    message: bytes


@dataclass(frozen=True)
class RunLoading:
    """A run has begun to wait for its function's import, or that is over."""

    run: int
    is_loading: bool


@dataclass(frozen=True)
class RunEnded:
    run: int
    product: Blob | None = None
    failure: str = ""
    output: str = ""  # the end of what a run that failed had printed
    lost_input: str = ""  # it never began, as this input was gone or had changed on disk

    @property
    def account(self) -> str:
        """The failure as a job's owner gets it."""
        return f"{self.failure}; its output ends: {self.output}" if self.output else self.failure


@dataclass(frozen=True)
class Departed:
    """A bundle has left this agent's store: safe with its next hop, or given up."""

    key: bytes
    forwarded: bool
    sent_bytes: int = 0  # of one that was recalled


@dataclass(frozen=True)
class BlobDamaged:
    """A file that a letter should enclose is gone from the disk, or has changed there."""

    holder: str
    name: str


@dataclass(frozen=True)
class PlanAdvised:
    """An execute phase begins."""

    advice: Advice


@dataclass(frozen=True)
class ExecuteExpected:
    """When the next execute phase will begin, so that pinned work can keep out of its way."""

    at: float


@dataclass(frozen=True)
class SharesAdvised:
    """The part of each of this agent's streams that each agent should take."""

    shares: Mapping[Stream, Mapping[str, float]]
    until: float
    loads: Mapping[tuple[str, str], Load]  # by agent and kind of processor


@dataclass(frozen=True)
class Alarm:
    """The cycle has found a reason to distrust its plan."""

    cause: str
    reason: str


@dataclass(frozen=True)
class ProductArrived:
    """All or part of a recurring job's product is on this agent's disk."""

    job: Job
    task: str
    whole: bool
    key: bytes  # of the planned transfer, if it is one


@dataclass(frozen=True)
class Submitted:
    """A new job. With `progress`, one that the ledger held at the start."""

    ticket: Ticket
    progress: Progress | None = None
    products: Mapping[str, Blob] = field(default_factory=dict)


@dataclass(frozen=True)
class Recovered:
    """An input or a product has come back from an agent that release 0.1.0 handed it to."""

    job: Job
    task: str
    blob: Blob


@dataclass(frozen=True)
class Aged:
    """The clock has been set, and shows that a job from before a reboot has less time left."""

    job: Job
    expires_at: float


@dataclass(frozen=True)
class Cancelled:
    job: Job
    reason: str


@dataclass(frozen=True)
class OrderArrived:
    """An order, whose enclosed inputs are stored. `missing` are the others that are not here."""

    owner: str
    order: Order
    life_s: float
    missing: Collection[bytes] = ()
    spent: bool = False  # its pinned task may have started here before
    refusal: str = ""  # why its inputs could not be stored


@dataclass(frozen=True)
class ErrandRestored:
    """An errand that the ledger held at the start."""

    owner: str
    order: Order
    life_s: float
    started: bool
    reply: Reply | None
    missing: Collection[bytes] = ()


@dataclass(frozen=True)
class ParcelArrived:
    digest: bytes


@dataclass(frozen=True)
class ReplyArrived:
    """A reply, whose product is stored with its job."""

    helper: str
    reply: Reply


@dataclass(frozen=True)
class ReleaseArrived:
    owner: str
    release: Release


Stimulus = (
    Configured
    | NeighboursChanged
    | RatesChanged
    | Heard
    | RunLoading
    | RunEnded
    | Departed
    | BlobDamaged
    | PlanAdvised
    | ExecuteExpected
    | SharesAdvised
    | Alarm
    | ProductArrived
    | Submitted
    | Recovered
    | Aged
    | Cancelled
    | OrderArrived
    | ErrandRestored
    | ParcelArrived
    | ReplyArrived
    | ReleaseArrived
)
