"""The plain values that the dispatcher shares with the code that carries out its instructions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import msgspec

from mosaicd.consensus.world import Job
from mosaicd.fleet.model import CPU, Agent, Capability, Fleet, Parameter

# A blob up to this size lives in the ledger and travels inside its message. A larger one is a
# file named by its digest, and travels as a parcel, which a helper keeps for later jobs.
SMALL_BYTES = 32 << 10

Stream = tuple[str, int, str]  # a pipeline, a priority, and one task of its jobs
Ending = Literal["done", "failed", "cancelled", "expired"]


class Load(NamedTuple):
    """How full the shares should keep one kind of processor on one agent."""

    total: float
    own: float = 0  # by this agent's streams


class Blob(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An input or a product of a submitted job, without its bytes."""

    digest: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]  # SHA-256
    size: Annotated[int, msgspec.Meta(ge=0)]
    name: bytes = b""  # the file name under which a task gets it, if that matters
    folder: bool = False

    @property
    def small(self) -> bool:
        return self.size <= SMALL_BYTES


@dataclass(slots=True, eq=False)
class Ticket:
    """A submitted job as its owner accepted it. A job that only waits costs no more than this."""

    job: Job
    token: int  # random, since a cloned or wiped board may give out a job's name again
    submitted_at: float
    expires_at: float
    inputs: tuple[tuple[str, Blob], ...] = ()  # pairs, which are much smaller than a dict
    parameters: Mapping[str, Parameter] | None = None  # those that the submitter gave
    priority: int = 0
    has_deadline: bool = False  # `expires_at` is the submitter's own choice


class Episode(msgspec.Struct, frozen=True):
    """One try at one task, as a job's story tells it."""

    task: str
    agent: str
    why: str  # why there
    outcome: str
    waited_s: float
    moved_s: float
    ran_s: float


class Progress(msgspec.Struct):
    """What an owner must remember of a job across a restart, besides its ticket and its blobs."""

    started: dict[str, str] = {}  # the agent of each pinned task that may have begun
    failed_on: dict[str, list[str]] = {}  # by task
    visited: list[str] = []  # the helpers that may hold something of it
    story: list[Episode] = []


class Stamp(msgspec.Struct, frozen=True, array_like=True):
    """What tells one board's program for a task from another's."""

    version: bytes = b""  # a hash of `tasks.NAME.version`
    script: bytes = b""  # a hash of the files that its command or function names


@dataclass(frozen=True)
class Setup:
    """What the dispatcher is told about its own board. A reload or a setting replaces it."""

    fleet: Fleet
    me: Agent
    processors: Mapping[str, int] = field(default_factory=lambda: {CPU: 1})
    stamps: Mapping[str, Stamp] = field(default_factory=dict)  # by task
    capability: Capability = field(default_factory=Capability)
    drained: bool = False
    functions: frozenset[str] = frozenset()  # the tasks that run in warm workers

    @property
    def helps(self) -> bool:
        """Whether it takes tasks that their owners could place elsewhere."""
        return self.capability.helps and not self.drained and not self.fleet.planner.selfish


@dataclass(frozen=True)
class Neighbour:
    """A peer that is heard directly, and has this agent's protocol and fleet file."""

    rate_bps: float
    rate_known: bool  # set by the robot, and not just assumed or once measured
    incarnation: int  # changes whenever its daemon starts or reloads
