"""Ruin and recreate: take a few jobs out, put them back in another order at other prices,
and keep the outcome unless it is worse by more than a falling threshold.

The budget counts work and never seconds. Random numbers come from `Random.random` alone,
whose sequence Python keeps across releases, and no float goes through the C maths library.
"""

import math
import random
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from mosaicd.planning.chains import ChainPlacer
from mosaicd.planning.genes import Breeder
from mosaicd.planning.graphs import GraphPlacer
from mosaicd.planning.grid import Grid
from mosaicd.planning.jobs import Placement, split_jobs, unplaced
from mosaicd.planning.routes import Network, Prices
from mosaicd.planning.timelines import RUN, Act, Timelines

_T = TypeVar("_T")


P = dict(
    temp=0.5,
    wear=0.3,
    pool=6,
    refresh=6,
    blink=0.03,
    patience=30,
    extra=3,
    most=5,
    spread=1.0,
    base=0.3,
)


class State(NamedTuple):
    """A schedule under construction. Nothing in it changes once it is made."""

    lines: Timelines
    placed: list[Placement]  # by job
    missing: int
    objective: float
    value: float  # what the search climbs: the objective, less the wear
    end: int

    def acts(self) -> list[Act]:
        return [act for placement in self.placed for act in placement.acts]


class Search:
    def __init__(self, grid: Grid, seed: int) -> None:
        self.grid = grid
        self.random = random.Random(seed).random
        self.network = Network(grid)
        self.jobs = split_jobs(grid)
        self.step_cost = grid.weights.time * grid.step_s
        self.unit = self._unit()
        self.scarcity = self._scarcity()
        wear = [P["wear"] * price for price in self.scarcity]
        self.chains = ChainPlacer(self.network, wear, self.random)
        self.graphs = GraphPlacer(self.network, wear, self.random)
        self.breeder = Breeder(grid, self.random)
        self.plain = Prices(
            self.network, [1e-4 * p for p in self.scarcity], 1e-2 * min(self.scarcity)
        )
        self.pool = [Prices(self.network, self.scarcity, 0.1 * min(self.scarcity))]
        self.best = self._seed()
        self._best_key = self._key(self.best)

    def _unit(self) -> float:
        """The size of a typical change in the objective."""
        grid = self.grid
        rewards = [grid.weights.reward * reward for reward in grid.reward if reward]
        energies = [
            grid.weights.energy * max(option.energy for option in row.values())
            for row in grid.options
            if row
        ]
        means = [math.fsum(values) / len(values) for values in (rewards, energies) if values]
        return max([*means, self.step_cost]) or 1.0

    def _scarcity(self) -> list[float]:
        """A first guess at what a step of each agent is worth: more where rewards are tied to it."""
        grid = self.grid
        demand = [0.0] * len(grid.agents)
        for job in self.jobs:
            for agent in range(len(demand)):
                if job.pinned >> agent & 1:
                    demand[agent] += job.reward
        top = max(demand) or 1.0
        return [
            self.unit * 3 / grid.steps * (P["base"] + 3 * math.sqrt(wanted / top))
            for wanted in demand
        ]

    def _pick(self, items: Sequence[_T]) -> _T:
        return items[int(self.random() * len(items))]

    def _shuffled(self, items: Sequence[int]) -> list[int]:
        return sorted(items, key=lambda _: self.random())

    def _state(self, lines: Timelines, placed: list[Placement]) -> State:
        gain = wear = 0.0
        missing = end = ends = 0
        for placement in placed:
            gain += placement.gain
            wear += placement.wear
            missing += placement.missing
            ends += placement.end * placement.end
            if placement.end > end:
                end = placement.end
        objective = gain - self.step_cost * end
        if end:  # a makespan falls only once all the late jobs have moved, so each move must count
            wear += self.step_cost * ends / (end * len(placed))
        self.network.work += 2 + 0.2 * len(placed)
        return State(lines, placed, missing, objective, objective - wear, end)

    def _key(self, state: State) -> tuple[int, int, int, int]:
        """Greater is better: feasibility, the objective, less radio, required work done sooner."""
        radio = required = 0
        acts = state.acts()
        for task, _, receiver, steps, _ in acts:
            if receiver != RUN:
                radio += steps.bit_count()
            elif self.grid.required[task]:
                required |= steps
        self.network.work += 2 + 0.15 * len(acts)
        level = round(state.objective / self.unit * 1e9)
        return -state.missing, level, -radio, -required.bit_length()

    def _seed(self) -> State:
        """Everyone runs their own required tasks. What does not fit that way goes anywhere."""
        lines, steps = Timelines(self.grid), self.grid.steps
        placed = [unplaced(job) for job in self.jobs]
        for index, job in enumerate(self.jobs):
            if not job.required:
                continue
            barred = self._barred(index, placed)
            if job.is_chain:
                placed[index] = self.chains.place(
                    job, lines, self.plain, barred=barred, deadline=steps, patience=500, alone=True
                )
            else:
                guess = self.breeder.alone(job)
                found = self.graphs.place(job, lines, self.plain, *guess, barred=barred)
                placed[index] = found or placed[index]
        for index, placement in enumerate(placed):
            if placement.missing:
                lines.release(placement.acts)
                placed[index] = self._insert(index, lines, placed, self.plain, steps, greedy=True)
        return self._state(lines, placed)

    def _barred(self, index: int, placed: list[Placement]) -> set[int]:
        """The tasks of a job that a rival shuts out: one that runs in another job, or has to."""
        grid = self.grid
        contested = (
            [task for task in self.jobs[index].tasks if grid.rivals[task]] if grid.groups else []
        )
        if not contested:
            return set()
        running = {
            act[0]
            for other, placement in enumerate(placed)
            if other != index
            for act in placement.acts
            if act[2] == RUN
        }
        self.network.work += len(running) / 4
        must = self.breeder.must
        return {
            task
            for task in contested
            if any(rival in running or must[rival] for rival in grid.rivals[task])
        }

    def _insert(
        self,
        index: int,
        lines: Timelines,
        placed: list[Placement],
        prices: Prices,
        deadline: int,
        *,
        genes: object = None,
        greedy: bool = False,
    ) -> Placement:
        job, barred, steps = self.jobs[index], self._barred(index, placed), self.grid.steps
        if not job.is_chain:
            if genes and self.random() < 0.7:
                order, agents, _ = self.breeder.vary(genes)  # type: ignore[arg-type]
            else:
                order, agents = self.breeder.fresh(job, 0 if greedy else self.random())
            return self.graphs.place(job, lines, prices, order, agents, barred=barred) or unplaced(
                job
            )
        patience, blink = (200, 0.0) if greedy else (P["patience"], P["blink"])
        found = self.chains.place(
            job, lines, prices, barred=barred, deadline=deadline, patience=patience, blink=blink
        )
        if found.missing and deadline < steps:
            found = self.chains.place(
                job, lines, prices, barred=barred, deadline=steps, patience=patience
            )
        return found

    def _consider(self, state: State) -> bool:
        """Keep `state` if it is the best so far."""
        best = self.best
        if state.missing < best.missing or state.objective >= best.objective - 1e-9 * self.unit:
            key = self._key(state)
            if key >= self._best_key:
                self.best, self._best_key = state, key
                return True
        return False

    def fill(self) -> None:
        """Add the optional work that fits as it is, the most rewarding first."""
        lines, placed = self.best.lines.copy(), self.best.placed[:]
        failed = set()
        for index in sorted(range(len(placed)), key=lambda index: -self.jobs[index].reward):
            job, old = self.jobs[index], placed[index]
            if job.kind in failed or not (old.reward < job.reward or not job.is_chain):
                continue
            before = lines.copy()
            lines.release(old.acts)
            new = self._insert(index, lines, placed, self.pool[0], self.grid.steps, greedy=True)
            if (-new.missing, new.gain - self.step_cost * new.end) > (
                -old.missing,
                old.gain - self.step_cost * old.end,
            ):
                placed[index] = new
            else:
                lines = before
                failed.add(job.kind)
        self._consider(self._state(lines, placed))

    def improve(self, work: float, enough: float, tick: Callable[[], None]) -> None:
        """Search for `work`, or until the objective reaches `enough`."""
        network, current = self.network, self.best
        begun = network.work
        next_prices = next_tick = begun
        while self.jobs and (spent := network.work - begun) < work:  # every round adds work
            if not self.best.missing and self.best.objective >= enough:
                break
            if network.work >= next_tick:
                tick()
                next_tick += max(work / 8, 5e4)
            if network.work >= next_prices:
                self._new_prices()
                next_prices = network.work + P["refresh"] * 8 * network.table_work * len(self.jobs)
            allowed = P["temp"] * self.unit * (1 - spent / work) * self.random()
            state = self._round(current, None)
            if state and (-state.missing, state.value + allowed) >= (
                -current.missing,
                current.value,
            ):
                current = state
            if state:
                self._consider(state)

    def polish(self, work: float) -> None:
        """Spend `work` on the ties: less radio time, and an earlier end of required work."""
        until = self.network.work + work
        while self.jobs and self.network.work < until:  # every round adds work
            if state := self._round(self.best, self.plain):
                self._consider(state)

    def _new_prices(self) -> None:
        scale = self._pick((0.1, 1.0, 1.0, 3.0))
        per_step = []
        for price in self.scarcity:
            draw = 1 + P["spread"] * 2 * self.random()
            per_step.append(scale * (price * draw if self.random() < 0.5 else price / draw))
        self.pool.append(Prices(self.network, per_step, min(per_step) * self.random()))
        if len(self.pool) > P["pool"]:
            self.chains.forget(self.pool.pop(0))

    def _round(self, current: State, prices: Prices | None) -> State | None:
        jobs, random = self.jobs, self.random
        lines, placed = current.lines.copy(), current.placed[:]
        self.network.work += 8 + 0.3 * len(jobs)
        index = int(random() * len(jobs))
        old = placed[index]
        if old.genes and (len(jobs) == 1 or random() < 0.5):
            order, agents, keep = self.breeder.vary(old.genes)
            self.network.work += 4 + 0.2 * len(order)
            if keep == len(order):
                return None
            lines.release(old.acts[old.genes.marks[keep] :])
            found = self.graphs.place(
                jobs[index],
                lines,
                prices or self._pick(self.pool),
                order,
                agents,
                barred=self._barred(index, placed),
                kept=old,
                keep=keep,
            )
            if found is None:
                return None
            placed[index] = found
            return self._state(lines, placed)

        out = self._ruin(current, index)
        freed = 0
        for index in out:
            lines.release(placed[index].acts)
            freed |= placed[index].touched
            placed[index] = unplaced(jobs[index])
        waiting = [
            index
            for index, job in enumerate(jobs)
            if (placed[index].reward < job.reward - 1e-9 * self.unit or placed[index].missing)
            and index not in out
        ]
        waiting.sort(key=lambda index: random() - (0.7 if jobs[index].pinned & ~freed == 0 else 0))
        queue = self._shuffled(out + waiting[: P["extra"]])
        if random() < 0.5:
            queue.sort(key=lambda index: not jobs[index].required)
        deadline = self.grid.steps
        if self.step_cost and random() < 0.8:
            deadline = max(1, current.end - int(3 * random() * random() * max(1, current.end / 20)))
        missing = 0
        failed = set()
        for index in queue:
            job = jobs[index]
            if job.kind in failed and not job.required:
                continue
            lines.release(placed[index].acts)
            genes = current.placed[index].genes
            new = self._insert(
                index, lines, placed, prices or self._pick(self.pool), deadline, genes=genes
            )
            placed[index] = new
            self.network.work += 6
            missing += new.missing
            if missing > current.missing:
                return None
            if not new.acts:
                failed.add(job.kind)
        return self._state(lines, placed)

    def _ruin(self, current: State, index: int) -> list[int]:
        """A few jobs that are in each other's way."""
        placed, random = current.placed, self.random
        count = 1 + int(random() * P["most"])
        draw = random()
        if draw < 0.15:
            return self._shuffled(range(len(placed)))[:count]
        agents = placed[index].touched | self.jobs[index].pinned
        if draw < 0.6:
            agents = 1 << int(random() * len(self.grid.agents))
            if draw < 0.4:
                agents |= 1 << int(random() * len(self.grid.agents))
        near = [other for other, placement in enumerate(placed) if placement.touched & agents]
        out = self._shuffled(near)[:count]
        return out if index in out else [*out, index]
