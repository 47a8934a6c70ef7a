"""Where a ready task could run, and when its product would be home from each place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mosaicd.dispatch.context import Context
from mosaicd.dispatch.estimates import Estimates
from mosaicd.dispatch.messages import MAX_ASKED, Phase
from mosaicd.dispatch.processors import Processors, Rank, book
from mosaicd.dispatch.submitted.helpers import Helper
from mosaicd.dispatch.submitted.open_order import Doubt, OrderEstimate
from mosaicd.dispatch.submitted.orders import LETTER_BYTES, Orders
from mosaicd.dispatch.submitted.unpaused import UnpausedRuns
from mosaicd.dispatch.values import Blob, Ticket
from mosaicd.fleet.model import ANY, RESULT, Pipeline, TaskSpec

MAX_POSTED = 256  # orders on their way to one absent agent
_RISK = 0.05  # a helper must be this much sooner, as its estimates are less sure
_MAX_CHAIN = 6  # tasks in one order
_UNKNOWN_LINK_FACTOR = 10  # how much slower than assumed an unmeasured link may well be


@dataclass(frozen=True)
class Option:
    """One place for a task. Its costs are in seconds from now, with energy at its price."""

    agent: str
    tasks: tuple[str, ...]  # the task, and those after it that should stay on the same helper
    cost_s: float
    spacing_s: float  # how much later each further such task would finish there
    open: bool  # it can take the task now; if not, the task may still be better off waiting for it
    helper: Helper | None = None
    forecast: OrderEstimate | None = None
    hoped_s: float = math.inf  # the cost if the link were free and the declared time true
    feared_s: float = math.inf  # the cost if an unmeasured link turned out slow

    def without(self, on_air_s: float) -> float:
        """The cost if so much time on the air were spared."""
        return self.cost_s - (1 + _RISK) * on_air_s


class Options:
    def __init__(
        self,
        context: Context,
        processors: Processors,
        estimates: Estimates,
        orders: Orders,
        unpaused: UnpausedRuns,
    ) -> None:
        self._context = context
        self._processors = processors
        self._estimates = estimates
        self._orders = orders
        self._unpaused = unpaused

    def runs_here(self, spec: TaskSpec) -> bool:
        me = self._context.setup.me
        return spec.allows(me, me.name) and self._processors.slots(spec.uses) > 0

    def alone_s(self, pipeline: Pipeline, spec: TaskSpec) -> float:
        """What the task takes on this board."""
        setup = self._context.setup
        time_s = self._estimates.time_s(pipeline.name, spec, setup.me.name, setup.me.kind)
        return time_s * setup.capability.time

    def energy_s(self, spec: TaskSpec) -> float:
        """The price of running the task on this board."""
        setup = self._context.setup
        return self._priced(spec.energy_j.get(setup.me.kind, 0) * setup.capability.energy)

    def hindrance(self, helper: Helper, spec: TaskSpec) -> str:
        """Why a helper that the fleet file allows for a task cannot be given it just now."""
        context = self._context
        if helper.silent:
            return "is out of reach"
        if any(helper.processors.get(kind, 0) < count for kind, count in spec.uses.items()):
            return f"lacks the processors that it uses ({', '.join(spec.uses)})"
        if spec.runs_on == ANY and not helper.helps:
            return "takes no work for others"
        ours = context.setup.stamps.get(spec.name)
        theirs = helper.stamps.get(spec.name)
        if ours and theirs and ours.version != theirs.version:
            return "has another version of it"
        until, reason = helper.refusals.get(spec.name, (-math.inf, ""))
        return f"refused it: {reason}" if context.now < until else ""

    def chain(self, pipeline: Pipeline, spec: TaskSpec) -> list[TaskSpec]:
        """The task, and those that follow from it alone, so that one order could hold them all."""
        chain = [spec]
        context = self._context
        while len(chain) < _MAX_CHAIN and not context.pinned(pipeline.name, spec, context.me):
            spec, *others = pipeline.consumers(spec.name)
            if others or spec.name == RESULT or context.pinned(pipeline.name, spec, context.me):
                break
            if not set(spec.needs) <= {chain[-1].name, *pipeline.inputs}:
                break
            chain.append(spec)
        return chain

    def rests_s(
        self, pipeline: Pipeline, chain: Sequence[TaskSpec], helpers: Sequence[Helper]
    ) -> list[float]:
        """For each task of a chain, the least that the tasks after it cost, with no queues."""
        rests_s = [0.0] * len(chain)
        for at in reversed(range(1, len(chain))):
            spec = chain[at]
            costs_s = []
            if self.runs_here(spec):
                costs_s.append(self.alone_s(pipeline, spec) + self.energy_s(spec) + rests_s[at])
            size = self._estimates.product_bytes(pipeline.name, chain[at - 1])
            for helper in helpers:
                if self._can_run(helper, pipeline, spec):
                    _, cost_s = self._best_part(pipeline, chain[at:], rests_s[at:], helper)
                    costs_s.append(helper.path.latency_s + helper.path.out_s(size) + cost_s)
            rests_s[at - 1] = min(costs_s, default=0)
        return rests_s

    def here(self, pipeline: Pipeline, spec: TaskSpec, ticket: Ticket, rest_s: float) -> Option:
        context = self._context
        processors = self._processors
        run_s = self.alone_s(pipeline, spec)
        is_open = processors.can_start(spec.uses, Rank.OWN, ticket.priority)
        wait_s = 0.0
        if not is_open:
            waits_s = (processors.free_in_s(k, Rank.OWN)[n - 1] for k, n in spec.uses.items())
            wait_s = max(waits_s)
        elif context.pinned(pipeline.name, spec, context.me):
            is_open = self._unpaused.fits_now(pipeline.name, spec)
        cost_s = wait_s + run_s + self.energy_s(spec) + rest_s
        return Option(
            context.me, (spec.name,), cost_s, run_s / processors.slots(spec.uses), is_open
        )

    def away(
        self,
        pipeline: Pipeline,
        chain: Sequence[TaskSpec],
        rests_s: Sequence[float],
        ticket: Ticket,
        blobs: Mapping[str, Blob],
        helper: Helper,
    ) -> Option:
        path = helper.path
        specs, there_s = self._best_part(pipeline, chain, rests_s, helper)
        needs = {need for spec in specs for need in spec.needs if need in blobs}
        to_send = [blobs[need] for need in needs if self._orders.must_send(helper, blobs[need])]
        size = LETTER_BYTES + sum(blob.size for blob in to_send)
        air_s = path.out_s(size)
        in_s = path.latency_s + air_s
        queue_s = self._orders.queue_s(helper)
        run_s = sum(self._run_s(helper, pipeline, spec) for spec in specs)
        uses = specs[0].uses
        free_in_s = max(self._free_in_s(helper, kind, count) for kind, count in uses.items())
        spreads_s = (
            self._estimates.spread_s(pipeline.name, spec, helper.name, helper.kind)
            for spec in specs
        )
        forecast = OrderEstimate(
            queue_s=queue_s,
            in_s=in_s,
            wait_s=max(0, free_in_s - queue_s - in_s),
            run_s=run_s,
            spread_s=sum(spreads_s),
            back_s=self._back_s(helper, pipeline, specs[-1]),
        )
        paused_s = (helper.stretch - 1) * run_s
        risk_s = _RISK * (in_s + run_s + forecast.back_s)
        cost_s = (
            queue_s + in_s + forecast.wait_s + there_s + paused_s + risk_s + self._radio_s(size)
        )
        slots = max(1, min(helper.processors[kind] // count for kind, count in uses.items()))
        declared_s = sum(spec.time_s[helper.kind] for spec in specs) * helper.time_factor
        on_air_s = air_s + forecast.back_s - path.latency_s
        unknown_s = 0 if path.is_known(self._context.now) else (_UNKNOWN_LINK_FACTOR - 1) * on_air_s
        return Option(
            agent=helper.name,
            tasks=tuple(spec.name for spec in specs),
            cost_s=cost_s,
            spacing_s=max(air_s, run_s / slots, forecast.back_s - path.latency_s),
            open=self._has_room(helper, ticket, forecast, slots),
            helper=helper,
            forecast=forecast,
            hoped_s=cost_s - queue_s - (1 + _RISK) * on_air_s - max(0, run_s - declared_s),
            feared_s=cost_s + unknown_s,
        )

    def posted(self, spec: TaskSpec, helper: Helper) -> Option:
        """For the only agent that can run a task, while it is absent."""
        run_s = spec.time_s[helper.kind]
        forecast = OrderEstimate(queue_s=0, in_s=0, wait_s=0, run_s=run_s, spread_s=0, back_s=0)
        is_open = len(self._orders.at(helper)) < MAX_POSTED
        return Option(helper.name, (spec.name,), run_s, run_s, is_open, helper, forecast)

    def _has_room(
        self, helper: Helper, ticket: Ticket, forecast: OrderEstimate, slots: int
    ) -> bool:
        """A helper gets only what keeps its link and its processors busy. The rest waits here."""
        orders = self._orders.at(helper)
        rivals = [o for o in orders if o.order.priority >= ticket.priority]
        if len(rivals) >= MAX_ASKED or len(orders) >= MAX_POSTED:
            return False
        rivals = [o for o in rivals if o.doubt is Doubt.NONE or o.phase is not Phase.RUNNING]
        on_link = [order for order in rivals if order.arrived_at is None]
        latency_s = helper.path.latency_s
        hops = len(helper.path.hops) - 1
        if len(on_link) > hops and forecast.queue_s > 4 * latency_s:
            return False
        round_trip_s = forecast.in_s + forecast.back_s
        return len(rivals) < slots + math.ceil(slots * round_trip_s / forecast.run_s)

    def _best_part(
        self,
        pipeline: Pipeline,
        chain: Sequence[TaskSpec],
        rests_s: Sequence[float],
        helper: Helper,
    ) -> tuple[Sequence[TaskSpec], float]:
        """How much of a chain to leave on a helper, and the cost from its start there."""
        run_s = 0.0
        costs_s: list[float] = []
        for spec, rest_s in zip(chain, rests_s, strict=True):
            if costs_s and not self._can_run(helper, pipeline, spec):
                break
            energy_j = spec.energy_j.get(helper.kind, 0) * helper.energy_factor
            run_s += self._run_s(helper, pipeline, spec) + self._priced(energy_j)
            radio_s = self._radio_s(self._estimates.product_bytes(pipeline.name, spec))
            costs_s.append(run_s + self._back_s(helper, pipeline, spec) + radio_s + rest_s)
        best = min(reversed(range(len(costs_s))), key=costs_s.__getitem__)
        return chain[: best + 1], costs_s[best]

    def _can_run(self, helper: Helper, pipeline: Pipeline, spec: TaskSpec) -> bool:
        places = self._context.places(pipeline.name, spec, self._context.me)
        return helper.name in places and not self.hindrance(helper, spec)

    def _free_in_s(self, helper: Helper, kind: str, count: int) -> float:
        """Going by its last advert, and the orders that it did not know of then."""
        now = self._context.now
        times_s = sorted(max(0, at - now) for at in helper.free_at[kind])
        unknown = [order for order in self._orders.at(helper) if order.phase is Phase.UNKNOWN]
        book(times_s, ((order.uses.get(kind, 0), order.forecast.run_s) for order in unknown))
        return sorted(times_s)[min(count, len(times_s)) - 1]

    def _run_s(self, helper: Helper, pipeline: Pipeline, spec: TaskSpec) -> float:
        time_s = self._estimates.time_s(pipeline.name, spec, helper.name, helper.kind)
        return time_s * helper.time_factor

    def _back_s(self, helper: Helper, pipeline: Pipeline, spec: TaskSpec) -> float:
        size = LETTER_BYTES + self._estimates.product_bytes(pipeline.name, spec)
        return helper.path.latency_s + helper.path.back_s(size)

    def _radio_s(self, size: float) -> float:
        return self._priced(8 * size * self._context.fleet.energy_j_per_bit)

    def _priced(self, energy_j: float) -> float:
        """The seconds that the fleet's objective would trade for this energy."""
        return energy_j * self._context.fleet.planner.seconds_per_joule
