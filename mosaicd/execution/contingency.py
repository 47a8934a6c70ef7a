"""What an agent does next once the watchdog has fired.

required  Drop its own optional work. Run its required tasks here if they still fit, and serve
          what it promised others around them.
continue  The same, but its own optional work stays, as far as it fits.
halt      Start nothing more in this cycle.
"""

from collections.abc import Collection, Sequence

from mosaicd.consensus.world import Job
from mosaicd.execution.agenda import Step


def keep(policy: str, me: str, planned: Sequence[Step], rescued: Collection[Job]) -> list[Step]:
    """The planned steps that still stand. `rescued` are the required jobs that now run here."""
    if policy == "halt":
        return []
    return [
        step
        for step in planned
        if (step.job not in rescued if step.vital else step.job.owner != me or policy == "continue")
    ]


def fits(rescue: Sequence[Step], now_s: float, end_s: float) -> bool:
    return now_s + sum(step.time_s for step in rescue) <= end_s


def choose(planned: Step | None, rescue: Sequence[Step], now_s: float, end_s: float) -> Step:
    """The next planned step, if waiting for it leaves time for the rescue; else the rescue."""
    if planned is None or (rescue and now_s + rescue[0].time_s <= planned.start_s):
        return rescue[0]
    if rescue and not fits(rescue, max(now_s, planned.start_s) + planned.time_s, end_s):
        return rescue[0]
    return planned
