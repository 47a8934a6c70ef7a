"""How many cycles end in one shared plan when a fifth of all datagrams are lost."""

import argparse

from benchmarks.common import simulate

# In a line, every link is needed and none has a way round it.
LINE = {
    "agents": {f"rover{n}": {"at": [4 * n, 0]} for n in range(1, 5)},
    "zones": [{"kind": "science", "at": [8, 0], "radius": "1m"}],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=300)
    parser.add_argument("--loss", default="20%")
    args = parser.parse_args()
    for name, changes, radio in (
        ("field", {}, {}),
        ("line", LINE, {"ranges": [{"within": "5m", "rate": "11Mbit/s"}]}),
    ):
        trace, report = simulate(
            "field",
            cycles=args.cycles,
            effort=0.01,
            fleet={"radio": {"datagram": "12kB"}},
            radio={"loss": args.loss, **radio},
            **changes,
        )
        adopted = [[] for _ in report["cycles"]]
        for event in trace.events:
            if event["event"] == "plan_adopted":
                adopted[event["cycle"]].append(event["plan_digest"])
        shared = sum(digests == digests[:1] * 5 for digests in adopted if digests)
        calm = sum(
            all(a["mode"] == "shared" for a in c["agents"].values()) for c in report["cycles"]
        )
        summary = report["summary"]
        print(
            f"{name}: all five committed to one plan in {shared} of {args.cycles} cycles; "
            f"no watchdog fired in {calm}; {summary['required_done']} of "
            f"{summary['required_due']} required tasks; violations: {summary['violations']}"
        )


if __name__ == "__main__":
    main()
