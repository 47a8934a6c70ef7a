"""Chooses which waiting job goes where.

Jobs are bound late. A place that is busy may still be the soonest, and then the first jobs of a
lane wait for it, while a later one takes a slower place that is free.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from mosaicd.dispatch.blame import Blame
from mosaicd.dispatch.context import Context
from mosaicd.dispatch.submitted.helpers import FIRST_PROBE_S, MAX_PROBE_PAUSE_S, PROBE_GAIN, Helpers
from mosaicd.dispatch.submitted.jobs import Lane
from mosaicd.dispatch.submitted.options import Option, Options
from mosaicd.dispatch.submitted.orders import Orders
from mosaicd.dispatch.submitted.retrials import Retrials
from mosaicd.dispatch.submitted.turns import Turns
from mosaicd.dispatch.values import Blob, Ticket
from mosaicd.fleet.model import ANY, Pipeline, TaskSpec

MIN_OFFLOADED_S = 0.02  # sending a quicker task costs its owner about as much as running it
_RETRY_GAIN = 0.5  # a second try leaves an idle board only for this share of the time, or less
# After a quiet spell, a job gives adverts this share of its time to come in, up to the limit.
_HOLD_SHARE = 0.02
_MAX_HOLD_S = 0.25


@dataclass(frozen=True)
class Choice:
    ticket: Ticket
    option: Option
    why: str
    rival: Option | None = None  # also started, where it is not known which of the two is sooner


@dataclass(frozen=True)
class Wait:
    """Nothing in a lane can start now."""

    until: float = math.inf  # when to look again, even if nothing has happened
    for_board: bool = False  # its first job waits for this board's processors


class Placement:
    def __init__(
        self,
        context: Context,
        options: Options,
        helpers: Helpers,
        orders: Orders,
        blame: Blame,
        turns: Turns,
        retrials: Retrials,
        blobs_of: Callable[[Ticket], Mapping[str, Blob]],
    ) -> None:
        self._context = context
        self._options = options
        self._helpers = helpers
        self._orders = orders
        self._blame = blame
        self._blobs_of = blobs_of
        self._held_until = -math.inf
        self._turns = turns
        self._retrials = retrials

    def choose(
        self, lane: Lane, queue: Sequence[Ticket], reserved: Collection[str]
    ) -> Choice | Wait:
        """`reserved` are the kinds of this board's processors that earlier jobs wait for."""
        pipeline = self._context.fleet.pipelines[lane.pipeline]
        spec = pipeline.tasks[lane.task]
        look_at = self._look_around(pipeline, spec)
        options = self.options(lane, queue[0], reserved)
        if lane.busy:
            options = _without_near_equals(options)
        if not options:
            return Wait(look_at)
        best = min(options, key=lambda option: option.cost_s)
        if best.helper is None and len(self._places(pipeline, spec)) > 1:
            if self._context.now < self._held_until:
                return Wait(self._held_until)
            self._prefetch(spec, queue[0], options, best)
        for option in options:
            has_share = self._turns.has_share(lane, queue[0], option.agent)
            if option.helper and (has_share or option.hoped_s <= best.cost_s):
                self._helpers.refresh(option.helper)
        choice = self._first_that_can_start(lane, queue, options, reserved)
        if choice is None:
            return Wait(look_at, for_board=best.helper is None)
        self._turns.took(lane, choice.ticket, options, choice.option.agent)
        return choice

    def options(self, lane: Lane, ticket: Ticket, reserved: Collection[str] = ()) -> list[Option]:
        context = self._context
        pipeline = context.fleet.pipelines[lane.pipeline]
        spec = pipeline.tasks[lane.task]
        places = self._places(pipeline, spec)
        agents = self._candidates(lane, pipeline, spec)
        if not agents and len(places) == 1 and places[0] != context.me:
            helper = self._helpers.get(places[0])
            return [self._options.posted(spec, helper)] if helper.silent else []
        helpers = [self._helpers.get(name) for name in agents if name != context.me]
        chain = self._options.chain(pipeline, spec) if helpers else [spec]
        rests_s = self._options.rests_s(pipeline, chain, helpers)
        options = []
        if context.me in agents:
            here = self._options.here(pipeline, spec, ticket, rests_s[0])
            options.append(replace(here, open=False) if spec.uses.keys() & reserved else here)
        for helper in helpers:
            blobs = self._blobs_of(ticket)
            count = self._trusted_length(chain, helper.name)
            part = chain[:count], rests_s[:count]
            option = self._options.away(pipeline, *part, ticket, blobs, helper)
            on_trial = self._blame.on_probation(helper.name, spec.name) and self._orders.at(helper)
            options.append(replace(option, open=False) if on_trial else option)
        return self._turns.weigh(lane, ticket, options)

    def hindrances(self, pipeline: Pipeline, spec: TaskSpec) -> dict[str, str]:
        """For each agent that the fleet file allows for a task, why it cannot run it, if so."""
        found = {}
        for name in self._places(pipeline, spec):
            helper = self._helpers.find(name)
            if name == self._context.me:
                lack = f"lacks the processors that it uses ({', '.join(spec.uses)})"
                found[name] = "" if self._options.runs_here(spec) else lack
            else:
                found[name] = self._options.hindrance(helper, spec) if helper else "is out of reach"
        return found

    def _candidates(self, lane: Lane, pipeline: Pipeline, spec: TaskSpec) -> list[str]:
        """The agents to compare. Those in disgrace come up only if there is nobody else."""
        me = self._context.me
        stays = self._stays_home(pipeline, spec) and not self._blame.avoided(me, spec.name)
        if stays and not lane.failed:
            return [me]
        hindrances = self.hindrances(pipeline, spec)
        able = [name for name in hindrances if not hindrances[name] and name not in lane.busy]
        trusted = [name for name in able if not self._blame.avoided(name, spec.name)]
        untried = [name for name in trusted if name not in lane.failed]
        if lane.failed and me in untried:
            return [me]  # the owner's own board is the judge between a helper and an input
        return untried or [name for name in able if name not in lane.failed] or able

    def _trusted_length(self, chain: Sequence[TaskSpec], helper: str) -> int:
        """A later task that has failed on a helper is placed by itself, so that blame can count."""
        for count, spec in enumerate(chain[1:], 1):
            if self._blame.is_in_doubt(helper, spec.name):
                return count
        return len(chain)

    def _stays_home(self, pipeline: Pipeline, spec: TaskSpec) -> bool:
        options = self._options
        if not options.runs_here(spec):
            return False
        if spec.runs_on == ANY and self._context.fleet.planner.selfish:
            return True
        return options.alone_s(pipeline, spec) + options.energy_s(spec) < MIN_OFFLOADED_S

    def _look_around(self, pipeline: Pipeline, spec: TaskSpec) -> float:
        """Seek helpers if that is due. Returns when to do so again, should the job still wait."""
        context = self._context
        helpers = self._helpers
        places = self._places(pipeline, spec)
        if places == (context.me,) or self._stays_home(pipeline, spec):
            return math.inf
        runs_here = self._options.runs_here(spec)
        missed = any(helper.silent and helper.name in places for helper in helpers)
        needy = missed or not runs_here
        was_quiet = context.now >= helpers.next_seek_at(needy=False) + context.fleet.timing.period_s
        helpers.look_around(needy=needy)
        if was_quiet and runs_here and context.neighbours:
            hold_s = _HOLD_SHARE * self._options.alone_s(pipeline, spec)
            self._held_until = context.now + min(hold_s, _MAX_HOLD_S)
        return helpers.next_seek_at(needy=needy)

    def _first_that_can_start(
        self, lane: Lane, queue: Sequence[Ticket], options: list[Option], reserved: Collection[str]
    ) -> Choice | None:
        free = [option for option in options if option.open]
        if not free:
            return None
        option = min(free, key=lambda option: option.cost_s)
        ahead = _outrun(option, options)
        if ahead >= len(queue):
            return None
        ticket = queue[ahead]
        if ahead:  # that job's files may be of another size
            options = self.options(lane, ticket, reserved)
            option = next(other for other in options if other.agent == option.agent)
            if not option.open or _outrun(option, options) >= len(queue):
                return None
        why = self._why(lane, option, options, behind=ahead > 0)
        if len(options) > 1 and self._turns.whose(lane, ticket, options) == option.agent:
            why = "the stream's shares gave it this turn"
        return Choice(ticket, option, why, self._rival(lane, option, options))

    def _rival(self, lane: Lane, chosen: Option, options: Sequence[Option]) -> Option | None:
        """A second place to start the task in, so that finding out about a helper costs no time."""
        now = self._context.now
        here = next((option for option in options if option.helper is None), None)
        if here is None or not here.open or lane.busy:
            return None
        if chosen.helper:
            chosen.helper.probe_pause_s = FIRST_PROBE_S
            on_trial = self._blame.on_probation(chosen.agent, lane.task)
            is_unsure = on_trial or chosen.feared_s > here.cost_s
            return here if is_unsure or self._retrials.take_turn(lane, here, chosen) else None
        hopeful = [
            option
            for option in options
            if option.helper
            and option.hoped_s < PROBE_GAIN * here.cost_s
            and option.helper.probe_at <= now
            and not self._orders.at(option.helper)
        ]
        probe = min(hopeful, key=lambda option: option.hoped_s, default=None)
        if probe and probe.helper:
            probe.helper.probe_at = now + probe.helper.probe_pause_s + here.cost_s
            probe.helper.probe_pause_s = min(2 * probe.helper.probe_pause_s, MAX_PROBE_PAUSE_S)
        return probe

    def _prefetch(
        self,
        spec: TaskSpec,
        ticket: Ticket,
        options: Sequence[Option],
        here: Option,
    ) -> None:
        """Send an input that job after job shares, if it is all that keeps them from a helper."""
        for name, blob in self._blobs_of(ticket).items():
            if name not in spec.needs or blob.small or not self._orders.is_shared(blob):
                continue
            for option in options:
                helper = option.helper
                if helper is None or not self._orders.must_send(helper, blob):
                    continue
                if option.without(helper.path.out_s(blob.size)) < PROBE_GAIN * here.spacing_s:
                    self._orders.send_ahead(helper, ticket, name, blob)

    def _why(self, lane: Lane, chosen: Option, options: Sequence[Option], *, behind: bool) -> str:
        pipeline = self._context.fleet.pipelines[lane.pipeline]
        spec = pipeline.tasks[lane.task]
        if len(self._places(pipeline, spec)) == 1:
            return "no other agent may run it"
        if lane.failed:
            return f"it had failed on {lane.failed[-1]}"
        if lane.busy:
            return f"{lane.busy[-1]} was late or silent"
        if len(options) == 1 and chosen.helper is None and self._stays_home(pipeline, spec):
            return "sending it could not pay"
        if len(options) == 1:
            return "no other agent was available"
        if behind:
            return "sooner places had enough jobs ahead of it"
        return "it was the soonest"

    def _places(self, pipeline: Pipeline, spec: TaskSpec) -> tuple[str, ...]:
        return self._context.places(pipeline.name, spec, self._context.me)


def _without_near_equals(options: list[Option]) -> list[Option]:
    """A helper that is late for one owner is late for all, and they fill each other's boards."""
    here = next((option for option in options if option.helper is None and option.open), None)
    if here is None:
        return options
    return [here, *(option for option in options if option.cost_s < _RETRY_GAIN * here.cost_s)]


def _outrun(option: Option, options: Sequence[Option]) -> int:
    """How many jobs the places that are busy now would finish before `option` finished one."""
    return sum(
        math.ceil((option.cost_s - other.cost_s) / max(other.spacing_s, 1e-6))
        for other in options
        if not other.open and other.cost_s < option.cost_s
    )
