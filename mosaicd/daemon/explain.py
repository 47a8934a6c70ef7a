"""The current plan as a report: who does what, and why a task was left out."""

from collections.abc import Iterator
from typing import Any

from mosaicd.consensus.plan import Plan
from mosaicd.consensus.problem import task_id
from mosaicd.consensus.world import jobs_of
from mosaicd.daemon.service import Service
from mosaicd.execution.agenda import steps_of
from mosaicd.fleet.model import ANY, Fleet
from mosaicd.planning import Task


def plan_report(service: Service) -> dict[str, Any]:
    member = service.member
    cycle = member.cycle if member.cycle and member.cycle.mode else member.last
    if cycle is None or cycle.plan is None:
        return {"cycle": cycle and cycle.number, "plan_digest": None, "steps": {}, "left_out": []}
    fleet, plan, current = member.fleet, cycle.plan, service.journal.current
    if current.get("cycle") != cycle.number:
        current = next((c for c in service.journal.history if c["cycle"] == cycle.number), {})
    return {
        "cycle": cycle.number,
        "plan_digest": plan.digest,
        "mode": cycle.mode,
        "objective": plan.objective,
        "execute_s": fleet.timing.execute_s,
        "classes": {name: fleet.by_name[name].kind for name in plan.problem.agents},
        "steps": {
            agent: [step.describe() for step in steps_of(fleet, plan, agent)]
            for agent in plan.problem.agents
        },
        "actual": current.get("activities", []),
        "links": [
            {"from": fleet.agents[other].name, "to": fleet.agents[index].name, "rate_bps": rate}
            for index in plan.world.records
            for other in plan.world.neighbours(index)
            for rate in fleet.link_rates_bps[plan.world.level(other, index) :][:1]
        ],
        "left_out": list(left_out(fleet, plan)),
    }


def left_out(fleet: Fleet, plan: Plan) -> Iterator[dict[str, str]]:
    planned = {run.task for run in plan.schedule.runs}
    posed = {task.name: task for task in plan.problem.tasks}
    for job, work in sorted(jobs_of(fleet, plan.world).items()):
        there = {n for n in work.pipeline.tasks if task_id(job, n) in planned} | set(work.holders)
        for name, spec in work.pipeline.tasks.items():
            if name in there or name in work.spent:
                continue
            places = [agent.name for agent in fleet.places(spec, job.owner)]
            if name not in work.factors:
                reason = "its reward level is 0"
            elif lacking := [need for need in spec.needs if need not in there]:
                reason = f"it needs {lacking[0]}, which is not in the plan"
            elif not set(places) & set(plan.problem.agents):
                where = "this cluster" if fleet.clustered else "reach"
                reason = f"only {', '.join(places[:3])} can run it, and is not in {where}"
            elif task_id(job, name) not in posed:
                unwilling = ", or is not helping" if spec.runs_on == ANY else ""
                reason = f"each agent that could run it is too slow for one cycle{unwilling}"
            elif _gain(fleet, posed[task_id(job, name)]) <= 0:
                reason = "its reward does not cover its cost"
            else:
                reason = "the planner found no room for it and its transfers beside better work"
            yield {"job": str(job), "task": name, "reason": reason}


def _gain(fleet: Fleet, task: Task) -> float:
    energy = min(cost.energy for cost in task.costs.values())
    return fleet.planner.reward_weight * task.reward - fleet.planner.energy_weight * energy
