"""Random events against three dispatchers. Then everything heals, and every job must end."""

import math
from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from mosaicd.dispatch import stimuli
from mosaicd.dispatch.states import PAUSED
from mosaicd.fleet.model import CPU
from tests.dispatch.rig import NAMES, Rig, blob, fleet_with, task

FLEET = fleet_with(
    {
        "ends": {"tasks": {"a": task(runs_on="owner"), "b": task("a"), "c": task("b", "base")}},
        "fork": {"tasks": {"x": task(), "y": task(uses={"cpu": 2}), "join": task(["x", "y"])}},
        "chain": {"tasks": {"first": task(), "second": task(["first", "input"])}},
        "camera": {"keep": 1, "tasks": {"see": task()}},
        "watch": {"owners": "rover", "required": True, "tasks": {"look": task([], "owner", "2s")}},
    }
)
PINNED = ("a", "c")
agents = st.sampled_from(NAMES)
rovers = st.sampled_from(NAMES[1:])


class Fleet(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.rig = Rig(FLEET, processors={"base": {CPU: 2}}, known=False)
        self.jobs = []
        self.habits = {}
        self.cycle = 0
        self.rig.configure("base", functions=frozenset({"b", "x", "first", "see"}))
        self.rig.behaviour = lambda agent, order: (
            self.habits.get(agent, (1, "")) if order.task != "look" else (1, "")
        )

    @rule(
        pipeline=st.sampled_from(["detect", "ends", "fork", "chain", "camera"]),
        owner=rovers,
        count=st.integers(1, 5),
        size=st.sampled_from([10, 100_000, 3_000_000]),
        priority=st.integers(0, 1),
        life_s=st.sampled_from([0.5, 5, 1e5]),
    )
    def submit(self, pipeline, owner, count, size, priority, life_s):
        for number in range(count):
            data = blob((number, size), size)
            job = self.rig.submit(pipeline, owner, data=data, priority=priority, life_s=life_s)
            self.jobs.append(job)

    @rule(time_s=st.sampled_from([0.003, 0.1, 0.21, 1, 4, 30]))
    def wait(self, time_s):
        self.rig.run(time_s)

    @rule(cut=st.sets(agents, max_size=2))
    def cut_off(self, cut):
        self.rig.cut = cut

    @rule()
    def lose_datagrams(self):
        self.rig.datagrams.clear()

    @rule(agent=agents)
    def restart(self, agent):
        self.rig.restart(agent)

    @rule(agent=agents, drained=st.booleans())
    def drain(self, agent, drained):
        self.rig.configure(agent, drained=drained)

    @rule(agent=agents, habit=st.sampled_from([(1, ""), (5, ""), (0.1, "crash"), (math.inf, "")]))
    def change_habit(self, agent, habit):
        self.habits[agent] = habit

    @precondition(lambda self: self.jobs)
    @rule(data=st.data())
    def cancel(self, data):
        job = data.draw(st.sampled_from(self.jobs))
        self.rig.tell(job.owner, stimuli.Cancelled(job, "it was cancelled"))

    @rule(rover=rovers)
    def begin_execute_phase(self, rover):
        if self.rig.dispatchers[rover].follower is None:
            self.cycle += 1
            self.rig.advise_required(rover, "watch", self.cycle)

    @invariant()
    def a_pinned_task_starts_once_at_most(self):
        starts = Counter((o.job, o.task) for _, o in self.rig.starts if o.task in PINNED)
        assert max(starts.values(), default=0) <= 1

    @invariant()
    def submitted_tasks_fit_their_processors(self):
        for name, dispatcher in self.rig.dispatchers.items():
            runs = [run for run in self.rig.runs.values() if run.agent == name and not run.paused]
            taken = sum(2 if run.order.task == "y" else 1 for run in runs if run.order.holder)
            assert taken <= dispatcher.processors.count(CPU)

    @invariant()
    def the_dispatcher_knows_what_runs(self):
        for name, dispatcher in self.rig.dispatchers.items():
            believed = {n: run.state is PAUSED for n, run in dispatcher.processors.runs.items()}
            assert believed == {n: run.paused for (a, n), run in self.rig.runs.items() if a == name}

    @invariant()
    def a_pinned_task_is_never_paused(self):
        assert not any(run.paused and run.order.task in PINNED for run in self.rig.runs.values())

    @invariant()
    def required_work_is_never_missed(self):
        assert not any(end.missed_required for end in self.rig.executed)

    def teardown(self):
        rig = self.rig
        rig.cut = set()
        self.habits.clear()
        for name in NAMES:
            rig.configure(name, drained=False)
        for rover in NAMES[1:]:
            rig.tell(rover, stimuli.ExecuteExpected(math.inf))
        for ending in rig.finish(*self.jobs, within_s=3000):
            job = ending.ticket.job
            last = FLEET.pipelines[job.pipeline].last_task
            assert ending.reason or ending.result == (last, blob((job, last)))
        rig.run(200)
        for dispatcher in rig.dispatchers.values():
            assert not dispatcher.processors.runs and not list(dispatcher.orders)
            assert not dispatcher.jobs.queues.lanes and not dispatcher.jobs.opened


TestFleet = Fleet.TestCase
TestFleet.settings = settings(
    settings.get_profile("seeded"), max_examples=60, stateful_step_count=40
)
