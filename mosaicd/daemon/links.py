"""Keeps track of the radio neighbourhood, and turns it into the link part of a record."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import NoReturn

import trio

from mosaicd.consensus.pacing import channel_share_bps, repeat_s
from mosaicd.consensus.peers import ROUNDS, Peers, Reach
from mosaicd.consensus.record import MAX_FORECASTS, Forecast
from mosaicd.consensus.world import World
from mosaicd.daemon.settings import Settings
from mosaicd.execution.events import Events
from mosaicd.fleet.model import Agent, Fleet
from transports import Contact, Node

_GREETING_SHARE = 0.8  # of the broadcast phase's length, just before it opens
# A link that measured slow gets no traffic, so it would never be measured again.
_MEASUREMENT_CYCLES = 20
_ROUTING_HORIZON_S = 7 * 86400
_MAX_REPEATS = 16  # of one recurring contact


class Links:
    def __init__(
        self,
        fleet: Fleet,
        me: Agent,
        node: Node,
        settings: Settings,
        events: Events,
        wall_s: Callable[[], float],
    ) -> None:
        self._fleet, self._me, self._node = fleet, me, node
        self._settings, self._events, self._wall_s = settings, events, wall_s
        self.peers = Peers(fleet, me.index, self._measure)
        self._found: set[int] = set()
        self._left_out: set[int] = set()
        self._paced: dict[int, float] = {}
        self._measured: dict[int, tuple[float | None, float]] = {}  # the rate, and since when
        settings.on_links = self._pace
        self._pace()

    def send(self, peer: int, message: bytes) -> None:
        self._node.send_control(self._fleet.agents[peer].node, message)

    def receive(self, sender: int, message: bytes) -> None:
        for peer, answer in self.peers.receive(
            trio.current_time(), self._wall_s(), sender, message
        ):
            self.send(peer, answer)
        if sender not in self._found:
            self._found.add(sender)
            self._events.emit("peer_found", peer=self._fleet.agents[sender].name)
        # Reasons hold figures that drift, so only the change from in to out is news.
        if (reason := self.excluded(sender)) and sender not in self._left_out:
            self._events.emit("peer_excluded", peer=self._fleet.agents[sender].name, reason=reason)
        self._left_out = self._left_out | {sender} if reason else self._left_out - {sender}

    def excluded(self, peer: int) -> str | None:
        return self.peers.exclusion(peer, trio.current_time(), self._wall_s())

    async def greet_forever(self) -> NoReturn:
        timing = self._fleet.timing
        window_s = _GREETING_SHARE * timing.broadcast_s

        def until_opening_s() -> float:
            return timing.start_s(timing.cycle_at(self._wall_s()) + 1) - self._wall_s()

        while True:  # the first time at once, so that a new agent is noticed
            self.peers.begin(trio.current_time(), self._set_rates())
            share_bps = channel_share_bps(self._fleet, self._me.index, self.peers.greeted)
            rounds = round(window_s / repeat_s(window_s, ROUNDS, share_bps))
            pause_s = min(window_s, until_opening_s()) / rounds
            for number in range(rounds):
                for peer, message in self.peers.greet(number, self._wall_s()):
                    self.send(peer, message)
                await trio.sleep(pause_s)
            await trio.sleep(window_s / ROUNDS)
            self._notice_losses()
            while (early_s := until_opening_s() - window_s) > 0.001:
                await trio.sleep(min(early_s, timing.broadcast_s))  # the clock may step meanwhile

    def levels(self) -> tuple[int, ...]:
        """The level at which this agent hears each roster entry just now."""
        levels = [0] * len(self._fleet.agents)
        for peer in self.peers.usable(trio.current_time(), self._wall_s()):
            rate_bps = self.rate_bps(peer) * (1 - self.peers.views[peer].reach.loss_percent / 100)
            # Below the lowest level it still carries records, unless the robot calls it down.
            levels[peer] = max(self._fleet.link_level(rate_bps), int(rate_bps > 0))
        return tuple(levels)

    def rate_bps(self, peer: int) -> float:
        """As the robot set it, else as measured, else as the fleet file assumes."""
        view = self.peers.views.get(peer)
        believed = (view.reach.rate_bps if view else 0) or self._fleet.assumed_rate_bps
        return self._settings.links.get(self._fleet.agents[peer].name, believed)

    def audience(self) -> dict[int, float]:
        """Whom to send records to, and at what rate. Some may hear this agent without answering."""
        now = trio.current_time()
        heard = {peer for peer in self.peers.views if self.peers.present(peer, now)}
        unheard = set() if self._fleet.clustered else set(range(len(self._fleet.agents)))
        return {
            peer: self.rate_bps(peer)
            for peer in sorted((heard | unheard) - {self._me.index})
            if self.rate_bps(peer) and not self.excluded(peer)
        }

    def forecasts(self, cycle: int) -> tuple[Forecast, ...]:
        timing, now_s = self._fleet.timing, self._wall_s()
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
        fleet, now_s = self._fleet, self._wall_s()
        contacts = [
            Contact(c.sender, c.receiver, start_s, end_s, c.rate_bps, c.light_time_s)
            for c in fleet.contacts
            for start_s, end_s in islice(c.windows(now_s, now_s + _ROUTING_HORIZON_S), _MAX_REPEATS)
        ]
        if world:
            contacts += self._contacts_of(world, now_s)
        self._node.set_contacts(contacts)
        self._node.set_routes(
            {fleet.agents[d].node: fleet.agents[h].node for d, h in next_hops.items()}
        )

    def _contacts_of(self, world: World, now_s: float) -> list[Contact]:
        fleet, timing, contacts = self._fleet, self._fleet.timing, []
        origin_s, top = timing.execute_start_s(world.cycle), len(fleet.link_rates_bps) - 1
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

    def _pace(self) -> None:
        rates = self._set_rates()
        for peer in sorted({*rates, *self._paced}):
            if rates.get(peer) != self._paced.get(peer):
                self._node.set_rate(self._fleet.agents[peer].node, rates.get(peer))
        self._paced = rates

    def _measure(self, peer: int) -> Reach:
        link, now = self._node.link(self._fleet.agents[peer].node), trio.current_time()
        reading = (link.rate_bps or 0) + (link.loss or 0)
        if self._measured.get(peer, (None, now))[0] != reading:
            self._measured[peer] = reading, now
        rate_bps = round(link.rate_bps or 0)
        if now - self._measured[peer][1] > _MEASUREMENT_CYCLES * self._fleet.timing.period_s:
            return Reach(rate_bps if rate_bps > self._fleet.assumed_rate_bps else 0)
        return Reach(rate_bps, min(99, round(100 * (link.loss or 0))))

    def _notice_losses(self) -> None:
        since = trio.current_time() - 2 * self._fleet.timing.broadcast_s
        for peer in sorted(self._found):
            view = self.peers.views[peer]
            if view.heard_at < since:
                self._found.discard(peer)
                self._events.emit("peer_lost", peer=self._fleet.agents[peer].name)
