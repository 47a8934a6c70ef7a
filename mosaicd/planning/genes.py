"""Orders and agents to try for a graph: a fresh guess, or a small change to a known one."""

from collections.abc import Callable

from mosaicd.planning.graphs import ANY, SKIP
from mosaicd.planning.grid import Grid
from mosaicd.planning.jobs import Genes, Job, essential

Guess = tuple[list[int], list[int]]  # an order, and an agent for each position


class Breeder:
    def __init__(self, grid: Grid, random: Callable[[], float]) -> None:
        self.grid, self.random = grid, random
        self.must = essential(grid)
        self.inputs = [sorted({p for clause in needs for p in clause}) for needs in grid.needs]
        # The usual steps from a task's start to the end of all that waits for it.
        self.rank = [0.0] * len(grid.tasks)
        for task in reversed(range(len(grid.tasks))):
            lengths = [option.steps for option in grid.options[task].values()] or [1]
            later = max((self.rank[user] for user in grid.users[task]), default=0.0)
            self.rank[task] = sum(lengths) / len(lengths) + later

    def alone(self, job: Job) -> Guess:
        """Only what is required, on the owner where it can run there."""
        grid = self.grid
        wanted = self._with_inputs([task for task in job.tasks if self.must[task]], vary=False)
        order = sorted(job.tasks, key=lambda task: -self.rank[task])
        agents = []
        for task in order:
            home = grid.home[task]
            own = home if home is not None and home in grid.options[task] else ANY
            agents.append(own if task in wanted else SKIP)
        return order, agents

    def fresh(self, job: Job, noise: float) -> Guess:
        """Longest path first, as in list scheduling, with the ranks blurred by `noise`."""
        grid, random = self.grid, self.random
        goals = [
            task
            for task in job.tasks
            if self.must[task] or (grid.reward[task] and random() >= noise / 2)
        ]
        wanted = self._with_inputs(goals, vary=noise > 0)
        rank: dict[int, float] = {}
        for task in reversed(job.tasks):
            later = max((rank[user] for user in grid.users[task]), default=0.0)
            rank[task] = max(later + 0.01, self.rank[task] * (1 + noise * (random() - 0.5)))
        order = sorted(job.tasks, key=lambda task: -rank[task])
        return order, [ANY if task in wanted else SKIP for task in order]

    def vary(self, genes: Genes) -> tuple[list[int], list[int], int]:
        """A neighbour of `genes`, and how many leading positions it leaves alone."""
        grid, random = self.grid, self.random
        order, agents = list(genes.order), list(genes.agents)
        at = int(random() * len(order))
        task, draw = order[at], random()
        options = grid.options[task]
        if agents[at] == SKIP:
            for other in self._with_inputs([task], vary=True):
                if agents[order.index(other)] == SKIP:
                    agents[order.index(other)] = ANY
            for rival in grid.rivals[task]:
                if rival in order and not self.must[rival]:
                    agents[order.index(rival)] = SKIP
        elif not self.must[task] and draw < 0.2:
            agents[at] = SKIP
        elif draw < 0.4 or len(options) < 2:
            self._shift(order, agents, at)
        elif draw < 0.55:
            agents[at] = list(options)[int(random() * len(options))]
        elif draw < 0.7:  # join a neighbour in the graph, which saves a transfer
            near = self.inputs[task] + grid.users[task] or [task]
            agent = agents[order.index(near[int(random() * len(near))])]
            agents[at] = agent if agent in options else ANY
        elif draw < 0.8:
            other = int(random() * len(order))
            if agents[other] in options and agents[at] in grid.options[order[other]]:
                agents[at], agents[other] = agents[other], agents[at]
        else:  # move a task, and let what follows from it find its own place
            agents[at] = list(options)[int(random() * len(options))] if draw < 0.9 else ANY
            loose = {task}
            for later in range(at + 1, len(order)):
                if agents[later] != SKIP and not loose.isdisjoint(self.inputs[order[later]]):
                    agents[later] = ANY
                    loose.add(order[later])
        for at, task in enumerate(order):  # required work that did not fit gets another try
            if agents[at] == SKIP and self.must[task]:
                agents[at] = ANY
        changed = (
            at
            for at in range(len(order))
            if order[at] != genes.order[at] or agents[at] != genes.agents[at]
        )
        return order, agents, next(changed, len(order))

    def _shift(self, order: list[int], agents: list[int], at: int) -> None:
        """Move one task to anywhere between its last input and its first user."""
        task, agent = order.pop(at), agents.pop(at)
        low = max((order.index(other) + 1 for other in self.inputs[task]), default=0)
        high = min((order.index(other) for other in self.grid.users[task]), default=len(order))
        at = low + int(self.random() * (high - low + 1))
        order.insert(at, task)
        agents.insert(at, agent)

    def _with_inputs(self, goals: list[int], *, vary: bool) -> set[int]:
        """`goals`, and one way to each input of theirs."""
        grid = self.grid
        wanted, pending = set(goals), goals[:]
        while pending:  # a task enters once, when it joins `wanted`
            for clause in grid.needs[pending.pop()]:
                if any(p in wanted or grid.holders[p] for p in clause) and (
                    not vary or self.random() < 0.7
                ):
                    continue
                able = [p for p in clause if grid.options[p]]
                if able:
                    pick = able[int(self.random() * len(able)) if vary else 0]
                    if pick not in wanted:
                        wanted.add(pick)
                        pending.append(pick)
        return wanted
