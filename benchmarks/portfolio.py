"""How much of the gap between effort 1 and effort 10 a fleet closes by searching together."""

import argparse

from benchmarks.worlds import first_problem, random_field
from mosaicd.planning import solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, nargs="+", default=[9, 13])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    for count in args.agents:
        rows = []
        for seed in range(args.seeds):
            problem = first_problem(random_field(count, seed, 3))
            # As in the daemon: each agent's seed is its roster index, and the best plan wins.
            each = [solve(problem, seed=index).objective for index in range(count)]
            rows.append((each[0], max(each), solve(problem, effort=10).objective))
            print(f"  seed {seed}:", *(f"{value:.2f}" for value in rows[-1]), flush=True)
        alone, together, deep = (sum(column) / len(rows) for column in zip(*rows, strict=True))
        closed = f"{(together - alone) / (deep - alone):.0%}" if deep > alone else "no gap"
        print(
            f"{count} agents: effort 1 {alone:.2f}, portfolio {together:.2f}, "
            f"effort 10 {deep:.2f}; closed: {closed}"
        )


if __name__ == "__main__":
    main()
