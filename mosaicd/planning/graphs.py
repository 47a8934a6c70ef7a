"""Put a job that is not a chain into the room that is left.

A graph is placed from an order of its tasks and an agent for each: in that order, fetch the
task's inputs by the earliest route and start it as soon as it fits. The search changes the
order or the agents a little, and only the tasks from the first change on are placed again.
"""

import math
from collections.abc import Callable, Container, Sequence
from heapq import heappop, heappush

from mosaicd.planning.jobs import Genes, Job, Placement
from mosaicd.planning.routes import Network, Prices
from mosaicd.planning.timelines import RUN, Act, Timelines

SKIP = -1  # leave the task out
ANY = -2  # choose the agent that looks best

# Agents tried for one task before it is left out.
_MAX_TRIES = 4

_Held = dict[int, dict[int, int]]  # product: agent: from which step
_Route = tuple[float, list[Act], float]  # arrival, hops, energy
_NO_ROUTE: _Route = (math.inf, [], 0.0)


class GraphPlacer:
    def __init__(self, network: Network, wear: list[float], random: Callable[[], float]) -> None:
        self.network, self.grid, self.wear, self.random = network, network.grid, wear, random
        grid = self.grid
        # The fewest steps from a task's end to the end of the required work that waits for it.
        self.tail = [0] * len(grid.tasks)
        self.shortest = [min((o.steps for o in row.values()), default=0) for row in grid.options]
        for task in reversed(range(len(grid.tasks))):
            self.tail[task] = max(
                (self.shortest[user] + self.tail[user] for user in grid.users[task]), default=0
            )

    def place(
        self,
        job: Job,
        lines: Timelines,
        prices: Prices,
        order: Sequence[int],
        agents: Sequence[int],
        *,
        barred: Container[int] = (),
        kept: Placement | None = None,
        keep: int = 0,
        give_up: float = math.inf,
    ) -> Placement | None:
        """Book `job`. The first `keep` positions of `kept` are booked already and stay.

        Returns None, with `lines` spoilt, as soon as a task ends after step `give_up`.
        """
        grid = self.grid
        held: _Held = {task: dict.fromkeys(grid.holders[task], 0) for task in job.tasks}
        acts: list[Act] = []
        chosen: list[int] = []
        marks: list[int] = []
        energies: list[float] = []
        if kept and kept.genes and keep:
            genes = kept.genes
            acts = list(kept.acts[: genes.marks[keep]])
            chosen, marks = list(genes.agents[:keep]), list(genes.marks[:keep])
            energies = list(genes.energies[:keep])
            for task, agent, receiver, steps, _ in acts:
                self._learn(held[task], agent if receiver == RUN else receiver, steps.bit_length())
        ran = {task for task, agent in zip(order, chosen, strict=False) if agent >= 0}
        self.network.work += 4 + 0.4 * len(order) + 0.4 * len(acts)
        for position in range(keep, len(order)):
            task, agent = order[position], agents[position]
            marks.append(len(acts))
            energy = None
            if agent != SKIP and task not in barred and ran.isdisjoint(grid.rivals[task]):
                if agent != ANY:
                    energy = self._try(task, agent, lines, held, acts)
                if energy is None:
                    for agent in self._promising(task, lines, held, prices)[:_MAX_TRIES]:
                        if (energy := self._try(task, agent, lines, held, acts)) is not None:
                            break
            if energy is not None:
                ran.add(task)
                if acts[-1][3].bit_length() > give_up:
                    return None
            chosen.append(SKIP if energy is None else agent)
            energies.append(energy or 0.0)
        return self._sum_up(job, acts, Genes(*map(tuple, (order, chosen, marks, energies))))  # type: ignore[arg-type]

    def _learn(self, held: dict[int, int], agent: int, step: int) -> None:
        for mate in self.grid.mates[agent]:
            if step < held.get(mate, step + 1):
                held[mate] = step

    def _promising(self, task: int, lines: Timelines, held: _Held, prices: Prices) -> list[int]:
        """The agents that might run `task`, best first, if the network were idle."""
        grid, network = self.grid, self.network
        haste = grid.weights.time * grid.step_s + prices.radio / 8
        ranked = []
        for agent, (length, load, energy) in grid.options[task].items():
            ready = travel = 0.0
            for clause in grid.needs[task]:
                arrival, hops = math.inf, 0.0
                for product in clause:
                    away = network.steps_to(grid.size[product], agent)
                    for holder, since in held[product].items():
                        if since + away[holder] < arrival:
                            arrival, hops = since + away[holder], away[holder]
                ready, travel = max(ready, arrival), travel + hops
            if ready < grid.steps and (steps := lines.fit(agent, length, load, int(ready))):
                price = (length * load + 2 * travel) * prices.per_step[agent]
                price += travel * prices.radio + grid.weights.energy * energy
                ranked.append((price + haste * steps.bit_length(), agent))
        network.work += 1 + len(grid.options[task]) * (1.2 + 0.8 * len(grid.needs[task]))
        return [agent for _, agent in sorted(ranked)]

    def _try(
        self, task: int, agent: int, lines: Timelines, held: _Held, acts: list[Act]
    ) -> float | None:
        """Book `task` on `agent` with its inputs and return the radio energy, or book nothing."""
        grid = self.grid
        mark, ready, energy = len(acts), 0, 0.0
        clauses = grid.needs[task]
        if len(clauses) > 1:  # what is ready first travels first
            clauses = sorted(clauses, key=lambda c: min(held[c[0]].values(), default=0))  # type: ignore[assignment]
        before: _Held = {}
        for clause in clauses:
            best = _NO_ROUTE
            for product in clause:
                since = held[product].get(agent)
                if since is not None:
                    best = min(best, (since, [], 0.0)) if not best[1] else (since, [], 0.0)
                elif best[1] or best is _NO_ROUTE:
                    best = min(best, self._route(product, agent, lines, held[product]))
            arrival, hops, spent = best
            if arrival == math.inf:
                break
            if hops:
                product = hops[0][0]
                before.setdefault(product, held[product])
                held[product] = dict(held[product])
                for _, _, receiver, steps, _ in hops:
                    self._learn(held[product], receiver, steps.bit_length())
                lines.book(hops)
                acts += hops
                energy += spent
            ready = max(ready, int(arrival))
        else:
            length, load, _ = grid.options[task][agent]
            if steps := lines.fit(agent, length, load, ready):
                acts.append((task, agent, RUN, steps, ()))
                lines.book(acts[-1:])
                self._learn(held[task], agent, steps.bit_length())
                self.network.work += 3 + len(clauses)
                return energy
        lines.release(acts[mark:])
        del acts[mark:]
        held.update(before)
        self.network.work += 3 + len(clauses)
        return None

    def _route(self, product: int, target: int, lines: Timelines, held: dict[int, int]) -> _Route:
        """The earliest way to bring `product` to `target`. A relay must be earlier to be used."""
        grid, network = self.grid, self.network
        size = grid.size[product]
        away = network.steps_to(size, target)
        best, direct = _NO_ROUTE, False
        for holder, since in held.items():
            link = grid.links.get((holder, target))
            if link and since + away[holder] < best[0]:
                steps, energy, amounts = lines.carry(link, size, since)
                if steps and steps.bit_length() < best[0]:
                    best = steps.bit_length(), [(product, holder, target, steps, amounts)], energy
                    direct = steps.bit_count() <= away[holder]
        network.work += 2 + 1.5 * len(held)
        if direct:
            return best
        earliest = dict(held)
        queue: list[tuple[float, int, int, list[Act], float]] = []
        for holder, since in held.items():
            heappush(queue, (since + away[holder], holder, since, [], 0.0))
        edges = network.edges(size)
        while queue and queue[0][0] < best[0]:  # an agent enters again only with an earlier time
            _, agent, now, hops, spent = heappop(queue)
            if agent == target:
                return now, hops, spent
            if now > earliest[agent]:
                continue
            network.work += 1 + len(edges[agent]) / 5
            for other, length, link in edges[agent]:
                if other in held or now + length + away[other] >= best[0]:
                    continue
                end, more, energy = now, hops, 0.0
                if link:
                    network.work += 1.5
                    steps, energy, amounts = lines.carry(link, size, now)
                    end, more = steps.bit_length(), [*hops, (product, agent, other, steps, amounts)]
                    if not steps:
                        continue
                if end < earliest.get(other, grid.steps):
                    earliest[other] = end
                    heappush(queue, (end + away[other], other, end, more, spent + energy))
        return best

    def _sum_up(self, job: Job, acts: list[Act], genes: Genes) -> Placement:
        grid, wear_of = self.grid, self.wear
        energy, reward, wear = math.fsum(genes.energies), 0.0, 0.0
        missing, end, touched = job.required, 0, 0
        for task, agent, receiver, steps, _ in acts:
            touched |= 1 << agent
            if receiver == RUN:
                length, load, spent = grid.options[task][agent]
                energy += spent
                reward += grid.reward[task]
                missing -= grid.required[task]
                wear += length * load * wear_of[agent]
                end |= steps
            else:
                touched |= 1 << receiver
                wear += steps.bit_count() * (wear_of[agent] + wear_of[receiver])
        self.network.work += 3 + 0.4 * len(acts)
        reward *= grid.weights.reward
        gain = reward - grid.weights.energy * energy
        return Placement(acts, gain, reward, missing, end.bit_length(), wear, touched, genes)
