"""Runs a scenario in virtual time over many seeds, and lists every broken invariant."""

import argparse
import contextlib
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.common import simulate
from benchmarks.slow_disk import slow_disk

VARIANTS = {
    "plain": {},
    "clusters": {"planner": {"cluster_size": 3}},
    "portfolio": {"planner": {"search": "portfolio"}},
    "every-cycle": {"cycle": {"guarantee": "every-cycle"}},
    "overlap": {"cycle": {"overlap": True}},
    "concurrent": {"radio": {"concurrent": True}},
    "processors": {},
    "all": {"cycle": {"guarantee": "every-cycle", "overlap": True}, "radio": {"concurrent": True}},
}
_PROCESSORS = {"base": {"processors": {"cpu": 4}}, "rover1": {"processors": {"cpu": 2}}}


def one(scenario, variant, is_disk_slow, seed):
    agents = _PROCESSORS if variant in ("processors", "all") else {}
    with slow_disk(seed) if is_disk_slow else contextlib.nullcontext():
        trace, report = simulate(scenario, seed=seed, fleet=VARIANTS[variant], agents=agents)
    summary = report["summary"]
    counts = Counter(f"fault {fault.kind}" for fault in trace.faults)
    counts.update(f"watchdog {e['cause']}" for e in trace.events if "cause" in e)
    counts.update(required_due=summary["required_due"], required_done=summary["required_done"])
    return summary["violations"], counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="chaos")
    parser.add_argument("--variant", choices=VARIANTS, default="plain")
    parser.add_argument("--slow-disk", action="store_true", help="each write takes 1 to 100 ms")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=None)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.seeds)
    totals = Counter()
    broken = 0
    with ProcessPoolExecutor(args.jobs) as pool:
        play = partial(one, args.scenario, args.variant, args.slow_disk)
        runs = [pool.submit(play, seed) for seed in seeds]
        for seed, run in zip(seeds, runs, strict=True):
            violations, counts = ([repr(run.exception())], {}) if run.exception() else run.result()
            totals.update(counts)
            broken += bool(violations)
            for violation in violations:
                print(f"seed {seed}: {violation}", flush=True)
    print(*(f"{count:8} {name}" for name, count in sorted(totals.items())), sep="\n")
    print(f"{broken} of {len(seeds)} seeds broke an invariant")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()
