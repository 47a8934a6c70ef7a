"""Follows the shares that the cycle has advised: agents take a stream's jobs in turns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.submitted.jobs import Lane, Queues
from mosaicd.dispatch.submitted.options import Option
from mosaicd.dispatch.values import Load, Stream, Ticket

_OUT_OF_TURN = 2  # an agent takes a job out of turn only if it is this many times as soon
_MAX_CREDIT = 5.0  # jobs that an agent can be owed, or be ahead by
_DUE = 0.5  # of a job: an agent that is owed this much has a turn
_MAX_LOAD = 0.98  # so that even a full agent takes a job that has nowhere else to go
_ALONE = 1.1  # all load over its own, below which an owner has a helper to itself
_WANTED = 0.25  # other owners' load, from which a board is kept for them even from its own jobs
_MAIN_SHARE = 0.5
_MUCH_SLOWER = 4  # only then does an owner leave its own board to other streams


class Turns:
    def __init__(self, context: Context, queues: Queues) -> None:
        self._context = context
        self._queues = queues
        self._shares: Mapping[Stream, Mapping[str, float]] = {}
        self._loads: Mapping[tuple[str, str], Load] = {}
        self._until = -math.inf
        self._credits: dict[Stream, dict[str, float]] = {}

    def advise(
        self,
        shares: Mapping[Stream, Mapping[str, float]],
        loads: Mapping[tuple[str, str], Load],
        until: float,
    ) -> None:
        self._shares = shares
        self._loads = loads
        self._until = until
        self._credits = {stream: self._credits.get(stream, {}) for stream in shares}

    def has_share(self, lane: Lane, ticket: Ticket, agent: str) -> bool:
        return agent in self._shares_of(lane, ticket)

    def kept(self, pipeline: str, task: str) -> float:
        """The part of its own runs of a task that this board should expect to do itself."""
        if self._context.now >= self._until:
            return 1
        parts = (
            shares.get(self._context.me, 0)
            for (its_pipeline, _, its_task), shares in self._shares.items()
            if (its_pipeline, its_task) == (pipeline, task)
        )
        return max(parts, default=1)

    def whose(self, lane: Lane, ticket: Ticket, options: Sequence[Option]) -> str | None:
        """The agent whose turn it is. A free one may take the turn of any job that waits."""
        shares = self._shares_of(lane, ticket)
        sharers = [option for option in options if shares.get(option.agent)]
        if not sharers:
            return None
        credits = self._credits[_stream(lane, ticket)]
        sharers.sort(key=lambda option: -credits.get(option.agent, 0) - shares[option.agent])
        waiting = len(self._queues.lanes.get(lane, ()))
        for option in sharers:
            owed = credits.get(option.agent, 0) + waiting * shares[option.agent]
            if option.open and owed >= _DUE:
                return option.agent
        return sharers[0].agent

    def weigh(self, lane: Lane, ticket: Ticket, options: list[Option]) -> list[Option]:
        """Make every agent but the one whose turn it is look slower."""
        first = self.whose(lane, ticket, options)
        if first is None:
            return options
        sharers = (option for option in options if self.has_share(lane, ticket, option.agent))
        spacing_s = min(option.spacing_s for option in sharers)
        return [
            option if option.agent == first else self._out_of_turn(lane, ticket, option)
            for option in options
            if option.agent == first
            or not self._is_kept_for_others(lane, ticket, option, spacing_s)
        ]

    def took(self, lane: Lane, ticket: Ticket, options: Sequence[Option], agent: str) -> None:
        """An agent with no share takes the turn of the one that it stood in for."""
        first = self.whose(lane, ticket, options)
        if first is None:
            return
        shares = self._shares_of(lane, ticket)
        credits = self._credits[_stream(lane, ticket)]
        charged = agent if shares.get(agent) else first
        for name, share in shares.items():
            credit = credits.get(name, 0) + share - (name == charged)
            credits[name] = max(-_MAX_CREDIT, min(credit, _MAX_CREDIT))

    def _shares_of(self, lane: Lane, ticket: Ticket) -> Mapping[str, float]:
        """None are followed once they are stale, nor for a second try."""
        if self._context.now >= self._until or lane.busy or lane.failed:
            return {}
        return self._shares.get(_stream(lane, ticket), {})

    def _is_kept_for_others(
        self, lane: Lane, ticket: Ticket, option: Option, sharer_spacing_s: float
    ) -> bool:
        """Under overload any queue grows until it would spill onto every agent, however dear."""
        load = self._load(lane, option.agent)
        is_full = load is not None and load.total >= _MAX_LOAD
        if not is_full or self.has_share(lane, ticket, option.agent):
            return False
        return option.helper is not None or option.spacing_s > _MUCH_SLOWER * sharer_spacing_s

    def _out_of_turn(self, lane: Lane, ticket: Ticket, option: Option) -> Option:
        """An agent that has had its share is wanted for other streams, the more the fuller it is.

        Its advert cannot show that, as their jobs wait at their owners.
        """
        load = self._load(lane, option.agent)
        if load is None:
            return option  # the shares were made without it, so they say nothing against it
        if option.helper is None and option.open and load.total - load.own < _WANTED:
            return option  # shares allow for a queue, and there is none
        has_share = self.has_share(lane, ticket, option.agent)
        if has_share and option.helper and option.forecast:
            crowding = load.total / max(load.own, 1e-9)
            if crowding < _ALONE:
                return option
            is_main = self._shares_of(lane, ticket)[option.agent] >= _MAIN_SHARE
            if is_main and not option.forecast.wait_s:
                # With processors to spare, its link sets the pace, and that is measured.
                pace_s = crowding * option.forecast.run_s / max(option.helper.processors.values())
                slowed = _slowed(option, _OUT_OF_TURN)
                spacing_s = min(max(option.spacing_s, pace_s), slowed.spacing_s)
                return replace(slowed, spacing_s=spacing_s)
        if has_share and self._credits[_stream(lane, ticket)].get(option.agent, 0) > -1:
            return _slowed(option, _OUT_OF_TURN)
        # In a single queue, one more job costs all jobs together this many times its own time.
        return _slowed(option, max(_OUT_OF_TURN, 1 / (1 - min(load.total, _MAX_LOAD))))

    def _load(self, lane: Lane, agent: str) -> Load | None:
        """Of the fullest kind of processor that the task uses there."""
        uses = self._context.fleet.pipelines[lane.pipeline].tasks[lane.task].uses
        if any((agent, kind) not in self._loads for kind in uses):
            return None
        return max(self._loads[agent, kind] for kind in uses)


def _stream(lane: Lane, ticket: Ticket) -> Stream:
    return lane.pipeline, ticket.priority, lane.task


def _slowed(option: Option, factor: float) -> Option:
    return replace(
        option,
        cost_s=factor * option.cost_s,
        spacing_s=factor * option.spacing_s,
        hoped_s=factor * option.hoped_s,
        feared_s=factor * option.feared_s,
    )
