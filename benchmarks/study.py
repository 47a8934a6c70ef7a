"""The paper's study: sharing against selfish, on random fields of 2 to 13 agents."""

import argparse
from collections import Counter
from itertools import product

from benchmarks.worlds import first_problem, random_field
from mosaicd.planning import solve

SIZES = range(2, 14)
# In the paper's 30 s, a rover on its own has no time to analyse. In 45 s it has.
CASES = list(product(("30s", "45s"), (1, 3)))
STAGES = {"collect": "collected", "analyze": "analysed", "store": "stored"}


def tally(count, seeds, execute, samples, selfish, effort):
    totals = Counter()
    fleet = {"cycle": {"execute": execute, "step": "0.5s"}, "planner": {"selfish": selfish}}
    for seed in range(seeds):
        problem = first_problem(random_field(count, seed, samples, fleet))
        costs = {task.name: task.costs for task in problem.tasks}
        for run in solve(problem, effort=effort).schedule.runs:
            stage = run.task.rpartition(":")[2]
            totals[stage] += 1
            totals["joules"] += costs[run.task][run.agent].energy * (stage == "analyze")
    return totals


def change(shared, selfish):
    return f"{shared / selfish - 1:+.1%}" if selfish else "n/a"


def plot(results, seeds, path):
    import matplotlib

    matplotlib.use("svg")
    import matplotlib.pyplot as plt

    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "study"}
    figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for panel, case in zip(panels.flat, CASES, strict=True):
        for (stage, label), marker, colour in zip(
            STAGES.items(), "o^s", ("C0", "C1", "C2"), strict=True
        ):
            for selfish, line in ((False, "-"), (True, ":")):
                means = [results[case, count, selfish][stage] / seeds for count in SIZES]
                name = f"{label}, {'selfish' if selfish else 'sharing'}"
                fill = "none" if selfish else "full"
                panel.plot(
                    SIZES, means, line, marker=marker, color=colour, fillstyle=fill, label=name
                )
        panel.set_title(
            f"{case[0][:-1]} s execute phase, up to {case[1]} per science rover", size=10
        )
    figure.supxlabel("Agents", size=10)
    figure.supylabel(f"Samples in one cycle, mean of {seeds} fields", size=10)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--effort", type=float, default=0.1)
    parser.add_argument("--plot", help="write this SVG file; needs the bench extra")
    args = parser.parse_args()
    results = {}
    print("| Execute | Samples | Collected | Analysed | Stored | Energy per analysis |")
    print("|---|---|---|---|---|---|")
    for case in CASES:
        for count, selfish in product(SIZES, (False, True)):
            results[case, count, selfish] = tally(count, args.seeds, *case, selfish, args.effort)
        own, shared = (sum((results[case, n, s] for n in SIZES), Counter()) for s in (True, False))
        cells = [f"{own[s]} → {shared[s]} ({change(shared[s], own[s])})" for s in STAGES]
        before, after = (t["joules"] / max(t["analyze"], 1) for t in (own, shared))
        cells.append(f"{before:.2f} → {after:.2f} J ({change(after, before)})")
        print("|", " | ".join([*map(str, case), *cells]), "|", flush=True)
    if args.plot:
        plot(results, args.seeds, args.plot)


if __name__ == "__main__":
    main()
