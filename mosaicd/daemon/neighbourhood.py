"""Keeps track of the radio neighbourhood, for the record, the dispatcher and the transport."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import NoReturn

import trio

from mosaicd.consensus.link_history import LinkHistory
from mosaicd.consensus.pacing import channel_share_bps, repeat_s
from mosaicd.consensus.peers import ROUNDS, Life, Peers, Reach
from mosaicd.consensus.problem import payload_share
from mosaicd.consensus.record import MAX_FORECASTS, Forecast
from mosaicd.consensus.world import World
from mosaicd.daemon.settings import Settings
from mosaicd.dispatch.stimuli import NeighboursChanged, RatesChanged
from mosaicd.dispatch.values import Neighbour
from mosaicd.events import PeerExcluded, PeerFound, PeerLost
from mosaicd.execution.driver import Driver
from mosaicd.execution.wakeup import Condition
from transports import Contact, Node

_GREETING_SHARE = 0.8  # of the broadcast phase's length, just before it opens
# A link that measured slow gets no planned traffic, so it would never be measured again.
_MEASUREMENT_CYCLES = 20
_HISTORY_CYCLES = 2
_FADING_SHARE = 0.9  # of a fading link's mean rate, which plans count on
_ROUTING_HORIZON_S = 7 * 86400
_MAX_REPEATS = 16  # of one recurring contact
_FOUND_ROUTE_CYCLES = 3  # how long a route lasts that submitted jobs have found
_GATHER_S = 0.01  # changes that come this close together reach the dispatcher as one


class Neighbourhood:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        driver: Driver,
        wall_s: Callable[[], float],
        life: Callable[[], Life],
    ) -> None:
        self._fleet = driver.setup.fleet
        self._me = driver.setup.me
        self._node = node
        self._settings = settings
        self._driver = driver
        self._events = driver.events
        self._wall_s = wall_s
        self.peers = Peers(self._fleet, self._me.index, self._measure, life)
        self._found: set[int] = set()
        self._left_out: set[int] = set()
        self._paced: dict[int, float] = {}
        self._measured: dict[int, tuple[float | None, float]] = {}  # the rate, and since when
        self._histories: dict[int, LinkHistory] = {}
        self._cluster_hops: Mapping[int, int] = {}
        self._changed = Condition()
        self.on_rates_set()

    async def run(self) -> None:
        self.route(None, {})
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._tell_dispatcher)
            nursery.start_soon(self._follow_routes)
            await self._greet()

    def send(self, peer: int, message: bytes) -> None:
        self._node.send_control(self._fleet.agents[peer].node, message)

    def receive(self, sender: int, message: bytes) -> None:
        name = self._fleet.agents[sender].name
        answers = self.peers.receive(trio.current_time(), self._wall_s(), sender, message)
        for peer, answer in answers:
            self.send(peer, answer)
        if sender not in self._found:
            self._found.add(sender)
            self._events.emit(PeerFound(name))
        # Reasons hold figures that drift, so only the change from in to out is news.
        reason = self.excluded(sender)
        if not reason:
            self._left_out.discard(sender)
        elif sender not in self._left_out:
            self._left_out.add(sender)
            self._events.emit(PeerExcluded(name, reason))
        self._changed.notify()

    def on_rates_set(self) -> None:
        """The robot has given link rates, or taken them back."""
        rates = self._set_rates()
        for peer in sorted({*rates, *self._paced}):
            if rates.get(peer) != self._paced.get(peer):
                self._node.set_rate(self._fleet.agents[peer].node, rates.get(peer))
            if peer in rates:
                self._history(peer).note(trio.current_time(), rates[peer])
        self._paced = rates
        self._driver.inbox.put(RatesChanged(dict(self._settings.links)))
        self._changed.notify()

    def are_fading(self) -> bool:
        now = trio.current_time()
        return any(history.is_fading(now) for history in self._histories.values())

    def excluded(self, peer: int) -> str | None:
        return self.peers.exclusion(peer, trio.current_time(), self._wall_s())

    async def _greet(self) -> NoReturn:
        timing = self._fleet.timing
        window_s = _GREETING_SHARE * timing.broadcast_s

        def until_opening_s() -> float:
            return timing.start_s(timing.cycle_at(self._wall_s()) + 1) - self._wall_s()

        while True:  # the first time at once, so that a new agent is noticed
            hints = {peer: self._usual_bps(peer) for peer in self._set_rates()}
            self.peers.begin(trio.current_time(), hints)
            share_bps = channel_share_bps(self._fleet, self._me.index, self.peers.greeted)
            rounds = round(window_s / repeat_s(window_s, ROUNDS, share_bps))
            pause_s = min(window_s, until_opening_s()) / rounds
            for number in range(rounds):
                for peer, message in self.peers.greet(number, trio.current_time(), self._wall_s()):
                    self.send(peer, message)
                await trio.sleep(pause_s)
            await trio.sleep(window_s / ROUNDS)
            self._notice_losses()
            while (early_s := until_opening_s() - window_s) > 0.001:
                await trio.sleep(min(early_s, timing.broadcast_s))  # the clock may step meanwhile

    def levels(self) -> tuple[int, ...]:
        """The level at which this agent hears each roster entry just now."""
        levels = [0] * len(self._fleet.agents)
        now = trio.current_time()
        # A fading link that is silent just now may well be up during the execute phase.
        fading = (peer for peer, history in self._histories.items() if history.is_fading(now))
        expected = (
            peer for peer in fading if peer in self.peers.views and peer not in self._left_out
        )
        for peer in {*self.peers.usable(now, self._wall_s()), *expected}:
            rate_bps = self._usual_bps(peer) * (1 - self.peers.views[peer].reach.loss_percent / 100)
            # Below the lowest level it still carries records, unless the robot calls it down.
            levels[peer] = max(self._fleet.link_level(rate_bps), int(rate_bps > 0))
        return tuple(levels)

    def rate_bps(self, peer: int) -> float:
        """As the robot set it, else as measured, else as the fleet file assumes."""
        measured = self.measured_bps(peer) or self._fleet.assumed_rate_bps
        return self._settings.links.get(self._fleet.agents[peer].name, measured)

    def measured_bps(self, peer: int) -> float:
        """The rate from a peer, or 0. It measures nothing by short replies, but this agent does."""
        view = self.peers.views.get(peer)
        if view and view.reach.rate_bps:
            return view.reach.rate_bps
        helper = self._driver.dispatcher.helpers.find(self._fleet.agents[peer].name)
        sampled_bps = helper.path.direct_back_rate_bps(trio.current_time()) if helper else None
        rate_bps = round((sampled_bps or 0) / payload_share(self._fleet))
        return rate_bps if rate_bps > self._fleet.assumed_rate_bps else 0

    def audience(self) -> dict[int, float]:
        """Whom to send records to, and at what rate. Some may hear this agent without answering."""
        now = trio.current_time()
        heard = {peer for peer in self.peers.views if self.peers.present(peer, now)}
        unheard = set() if self._fleet.clustered else set(range(len(self._fleet.agents)))
        return {
            peer: self._usual_bps(peer)
            for peer in sorted((heard | unheard) - {self._me.index})
            if self._usual_bps(peer) and not self.excluded(peer)
        }

    def forecasts(self, cycle: int) -> tuple[Forecast, ...]:
        timing = self._fleet.timing
        now_s = self._wall_s()
        origin_s = timing.execute_start_s(cycle)

        def step(rounding: Callable[[float], int], moment_s: float) -> int:
            return min(max(0, rounding(round((moment_s - origin_s) / timing.step_s, 3))), 0xFFFF)

        by_peer = []
        for name, windows in sorted(self._settings.forecasts.items()):
            if (peer := self._fleet.by_name.get(name)) and any(
                end > now_s for _, end, _ in windows
            ):
                entries = [
                    Forecast(peer.index, *steps, self._fleet.link_level(rate_bps))
                    for start_s, end_s, rate_bps in sorted(windows)
                    if (steps := (step(math.ceil, start_s), step(math.floor, end_s)))[0] < steps[1]
                ]
                by_peer.append(entries or [Forecast(peer.index, 0, 0, 0)])
        forecasts: list[Forecast] = []
        for entries in sorted(by_peer, key=lambda entries: -max(f.level for f in entries)):
            forecasts += entries[: MAX_FORECASTS - len(forecasts)]
        return tuple(forecasts)

    def destinations(self) -> set[int]:
        """The agents that stored bundles are on their way to."""
        agents = self._fleet.by_node
        return {agents[node].index for node in self._node.destinations() if node in agents}

    def route(self, world: World | None, next_hops: Mapping[int, int]) -> None:
        """Tell the transport every contact known: scheduled, present and forecast."""
        fleet = self._fleet
        now_s = self._wall_s()
        contacts = [
            Contact(c.sender, c.receiver, start_s, end_s, c.rate_bps, c.light_time_s)
            for c in fleet.contacts
            for start_s, end_s in islice(c.windows(now_s, now_s + _ROUTING_HORIZON_S), _MAX_REPEATS)
        ]
        if world:
            contacts += self._contacts_of(world, now_s)
        self._node.set_contacts(contacts)
        self._cluster_hops = next_hops
        self._set_routes()

    def _set_routes(self) -> None:
        fleet = self._fleet
        routes = {fleet.agents[d].node: fleet.agents[h].node for d, h in self._cluster_hops.items()}
        since = trio.current_time() - _FOUND_ROUTE_CYCLES * fleet.timing.period_s
        for destination, (hop, found_at) in self._driver.courier.routes.items():
            if (
                found_at > since
                and destination != hop
                and {destination, hop} <= fleet.by_name.keys()
            ):
                routes[fleet.by_name[destination].node] = fleet.by_name[hop].node
        self._node.set_routes(routes)

    async def _follow_routes(self) -> NoReturn:
        while True:
            await self._driver.courier.routes_changed.wait()
            self._set_routes()

    async def _tell_dispatcher(self) -> NoReturn:
        told: dict[str, Neighbour] = {}
        while True:
            await self._changed.wait()
            has_scripts = any(stamp.script for stamp in self._driver.setup.stamps.values())
            if has_scripts or any(p.submitted for p in self._fleet.pipelines.values()):
                await trio.sleep(_GATHER_S)
                neighbours = self._neighbours()
                if neighbours != told:
                    told = neighbours
                    self._driver.inbox.put(NeighboursChanged(neighbours))

    def _neighbours(self) -> dict[str, Neighbour]:
        """Those that submitted jobs can use. Their clocks do not matter."""
        found = {}
        for peer in sorted(self._found):
            agent = self._fleet.agents[peer]
            view = self.peers.views[peer]
            if view.life is None or not self.peers.matches(peer) or not self._usual_bps(peer):
                continue
            is_known = agent.name in self._settings.links
            rate_bps = self._usual_bps(peer)
            if not is_known and (measured_bps := self._node.link(agent.node).rate_bps):
                rate_bps = measured_bps
            found[agent.name] = Neighbour(
                rate_bps, is_known, view.life.incarnation + view.life.reloads
            )
        return found

    def _usual_bps(self, peer: int) -> float:
        """The rate to count on: the last one known or, if that keeps changing, the recent mean."""
        history = self._histories.get(peer)
        now = trio.current_time()
        if history and history.is_fading(now):
            return _FADING_SHARE * history.mean_bps(now)
        return self.rate_bps(peer)

    def _history(self, peer: int) -> LinkHistory:
        if peer not in self._histories:
            self._histories[peer] = LinkHistory(_HISTORY_CYCLES * self._fleet.timing.period_s)
        return self._histories[peer]

    def _contacts_of(self, world: World, now_s: float) -> list[Contact]:
        fleet = self._fleet
        timing = fleet.timing
        origin_s = timing.execute_start_s(world.cycle)
        top = len(fleet.link_rates_bps) - 1
        contacts = []
        guess = partial(Contact, estimated=True)  # for routing only: a level is no rate to pace at
        for index, record in world.records.items():
            node = fleet.agents[index].node
            for other in world.neighbours(index):
                rate_bps = fleet.link_rates_bps[min(world.level(other, index), top)]
                span = now_s, now_s + timing.period_s + timing.broadcast_s
                contacts.append(guess(fleet.agents[other].node, node, *span, rate_bps))
            for f in record.extension.forecasts:
                if 0 < f.level <= top and f.peer < len(fleet.agents) and f.start_step < f.end_step:
                    start_s, end_s = (
                        origin_s + s * timing.step_s for s in (f.start_step, f.end_step)
                    )
                    terms = start_s, end_s, fleet.link_rates_bps[f.level]
                    # Its peer may be absent and unable to say so, but links are mostly two-way.
                    peer = fleet.agents[f.peer].node
                    contacts += [guess(peer, node, *terms), guess(node, peer, *terms)]
        return contacts

    def _set_rates(self) -> dict[int, float]:
        by_name = self._fleet.by_name
        return {by_name[n].index: rate for n, rate in self._settings.links.items() if n in by_name}

    def _measure(self, peer: int) -> Reach:
        link = self._node.link(self._fleet.agents[peer].node)
        now = trio.current_time()
        reading = (link.rate_bps or 0) + (link.loss or 0)
        if self._measured.get(peer, (None, now))[0] != reading:
            self._measured[peer] = reading, now
        rate_bps = round(link.rate_bps or 0)
        # The link measures itself only while it is busy for long. Single jobs show its rate too.
        helper = self._driver.dispatcher.helpers.find(self._fleet.agents[peer].name)
        if helper and (sampled_bps := helper.path.direct_rate_bps(now)):
            rate_bps = max(rate_bps, round(sampled_bps / payload_share(self._fleet)))
            self._measured[peer] = reading, now
        if now - self._measured[peer][1] > _MEASUREMENT_CYCLES * self._fleet.timing.period_s:
            return Reach(rate_bps if rate_bps > self._fleet.assumed_rate_bps else 0)
        return Reach(rate_bps, min(99, round(100 * (link.loss or 0))))

    def _notice_losses(self) -> None:
        since = trio.current_time() - 2 * self._fleet.timing.broadcast_s
        for peer in sorted(self._found):
            view = self.peers.views[peer]
            if view.heard_at < since:
                self._found.discard(peer)
                self._events.emit(PeerLost(self._fleet.agents[peer].name))
                self._changed.notify()
