"""`mosaicctl testbed`: runs a whole fleet on this machine, and shows what it did."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from mosaicd.ctl.activity import bar
from mosaicd.ctl.columns import columns
from mosaicd.ctl.output import BadInput, console, json_option, plain, print_json, show_gains
from mosaicd.ctl.timeline import Bar, timeline
from mosaicd.execution.ending import first_cause
from mosaicd.fleet.table import ConfigError, read_toml
from mosaicd.testbed.crew import TestbedError
from mosaicd.testbed.director import Director, Trace
from mosaicd.testbed.report import build_report, cycle_report, latest_cycle
from mosaicd.testbed.run import Observer, run_scenario
from mosaicd.testbed.scenario import MAX_CYCLES, bundled_scenarios, find_scenario, load_scenario
from mosaicd.testbed.staging import RunOptions

Row = dict[str, Any]


@click.command()
@click.argument("name", metavar="SCENARIO", required=False)
@click.option("--list", "listing", is_flag=True, help="List the bundled scenarios.")
@click.option("--cycles", type=click.IntRange(1, MAX_CYCLES), help="How many cycles to run.")
@click.option(
    "--speed",
    type=click.FloatRange(0.1, 100),
    help="Run the clock this much faster, with that much less planning effort.",
)
@click.option("--seed", type=int, default=0, help="Draws the layout, the faults and the losses.")
@click.option("--selfish", is_flag=True, help="Share no computation: the paper's baseline.")
@click.option("--compare", is_flag=True, help="Then run it selfish too, and show both.")
@click.option("--virtual", is_flag=True, help="Run in one process, on a simulated clock.")
@click.option("--effort", type=click.FloatRange(0.0001, 1000), help="Set the planning effort.")
@click.option("--web", is_flag=True, help="Serve a live view that you can steer.")
@click.option("--port", type=click.IntRange(0, 65535), default=8045, help="For --web.")
@click.option(
    "--report",
    "page",
    type=click.File("w", encoding="utf-8", atomic=True, lazy=True),
    help="Write the run as one HTML page.",
)
@json_option
def testbed(
    name: str | None,
    listing: bool,
    cycles: int | None,
    compare: bool,
    web: bool,
    port: int,
    page: Any,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Run a fleet on this machine. SCENARIO is a file, or a name from --list."""
    if listing:
        _list(as_json)
        return
    if name is None:
        raise click.UsageError("name a scenario, such as field; --list shows them all")
    if page and not Path(page.name).absolute().parent.is_dir():
        raise BadInput(f"there is no folder for {page.name}")
    options = RunOptions(**chosen)
    scenario = load_scenario(find_scenario(name), options.seed, cycles or (1000 if web else None))
    film = None
    if web or page:
        from mosaicd.ctl.web import testbed_view  # imported late: the web server is large

        film = testbed_view.Film(keep=bool(page))

    async def observe(director: Director) -> None:
        director.on_tick.append(_Progress(director.trace).show)
        if film:
            director.on_tick.append(lambda: film.shoot(director))
        if film and web:
            await testbed_view.serve(director, film, port)

    kind = "virtual" if options.virtual else "real"
    click.echo(
        f"{plain(scenario.name)}: starting {len(scenario.fleet.agents)} {kind} daemons", err=True
    )
    if scenario.about:
        click.echo(plain(scenario.about), err=True)
    trace = Trace(scenario, list(scenario.faults))
    finished = _run(trace, options, observe, paced=web)
    report = build_report(trace)
    if compare and finished:
        click.echo(f"{plain(scenario.name)}: again, with every task on board", err=True)
        alone = Trace(scenario, list(scenario.faults))
        finished = _run(alone, replace(options, selfish=True), None, paced=False)
        report["on_board"] = build_report(alone)["summary"]
    if film and page:
        page.write(film.page(report))
    if as_json:
        print_json(report)
    else:
        _summarise(report, scenario.fleet.timing.execute_s)
    sys.exit(1 if report["summary"]["violations"] else 0 if finished or web else 130)


def _run(trace: Trace, options: RunOptions, observer: Observer | None, *, paced: bool) -> bool:
    try:
        return run_scenario(trace, options, observer, paced=paced)
    except (ExceptionGroup, TestbedError) as errors:
        if isinstance(cause := first_cause(errors), ConfigError | TestbedError):
            raise BadInput(cause) from None
        raise


def _list(as_json: bool) -> None:
    rows = [
        {"name": name, "about": read_toml(path).get("about", ""), "file": str(path)}
        for name, path in bundled_scenarios().items()
    ]
    if as_json:
        print_json({"scenarios": rows})
    else:
        click.echo(
            "\n".join(columns(["SCENARIO", "ABOUT"], [[r["name"], r["about"]] for r in rows]))
        )


class _Progress:
    """A line for each finished cycle and, on a terminal, one that follows the clock."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._shown = 0
        self._live = sys.stderr.isatty()

    def show(self) -> None:
        trace = self._trace
        timing = trace.scenario.fleet.timing
        number, into_s = divmod(trace.end_s + 1e-6, timing.period_s)
        wipe = "\r\x1b[K" if self._live else ""
        if trace.cycles_ended > self._shown:
            self._shown = trace.cycles_ended
            cycle = cycle_report(trace, self._shown - 1, latest_cycle(trace, self._shown - 1))
            click.echo(wipe + _cycle_line(cycle), err=True)
        elif self._live and 0 <= number < trace.scenario.cycles:
            phase = timing.phase_at(into_s)
            line = f"cycle {number:.0f}: {phase}, {into_s:.0f} of {timing.period_s:.0f} s"
            click.echo(wipe + line, err=True, nl=False)


def _cycle_line(cycle: Row) -> str:
    agents = cycle["agents"]
    digests = {agent["plan_digest"] for agent in agents.values()} - {None}
    plans = f"{len(agents)} agents work in {len(digests)} groups"
    if len(digests) == 1 and cycle["agreed"]:
        plans = f"{len(agents)} agents agree on plan {min(digests)}"
    done = [task for task in cycle["tasks"] if task["status"] == "done"]
    away = sum(task["agent"] != task["owner"] for task in done)
    line = f"cycle {cycle['cycle']}: {plans}"
    if cycle["tasks"]:
        line += f"; {len(done)} tasks done, {away} offloaded"
    fallen = [name for name, agent in agents.items() if agent["mode"] == "contingency"]
    return line + (f"; contingency on {', '.join(fallen)}" if fallen else "")


def _summarise(report: Row, execute_s: float) -> None:
    screen = console()
    summary = report["summary"]
    has_plans = bool(summary["required_due"] or summary["reward"] or not summary["jobs"])
    if report["cycles"] and has_plans:
        last = report["cycles"][-1]
        rows: dict[str, list[Bar]] = {agent: [] for agent in last["agents"]}
        for task in last["tasks"]:
            if task["status"] != "missed":
                step = task | {"kind": "run", "task": task["name"]}
                rows.setdefault(task["agent"], []).append(bar(task["agent"], step))
        for sent in last["transfers"]:
            for kind, agent, peer in (("send", "from", "to"), ("receive", "to", "from")):
                step = sent | {"kind": kind, "task": sent["name"], "peer": sent[peer]}
                rows.setdefault(sent[agent], []).append(bar(sent[agent], step))
        screen.print(f"\nWhat ran in cycle {last['cycle']}:")
        screen.print(timeline(rows, execute_s, screen.width))
    lines = {
        "Agreed": f"{summary['agreed_cycles']} of {len(report['cycles'])} cycles",
        "Required": f"{summary['required_done']} of {summary['required_due']} tasks done",
        "Offloaded": f"{summary['offloaded']} tasks",
        "Reward": f"{summary['reward']:g}",
        "Planner": f"on average, {show_gains(summary['planner'])}",
        "Violations": str(len(summary["violations"]) or "none"),
    }
    if not has_plans:
        lines = {label: lines[label] for label in ("Offloaded", "Violations")}
    elif alone := report.get("on_board"):
        lines["Required"] += f"; on board {alone['required_done']}"
        lines["Reward"] += f"; on board {alone['reward']:g}"
    if summary["jobs"]:
        click.echo("\n" + "\n".join(_job_table(summary, report.get("on_board"))))
    click.echo("\n" + "\n".join(f"{label:<11}{text}" for label, text in lines.items()))
    for violation in summary["violations"]:
        click.echo(f"  {plain(violation)}")


def _job_table(summary: Row, alone: Row | None) -> list[str]:
    runs = {"shared": summary, "on board": alone} if alone else {"": summary}
    rows = []
    for stream in summary["jobs"]:
        for label, run in runs.items():
            if row := run["jobs"].get(stream):
                times = [row[key] and f"{row[key]:.2f} s" for key in ("median_s", "p95_s")]
                done = f"{row['done']} of {row['submitted']}"
                rows.append([stream, label, done, *times, row["jobs_per_s"]])
    return columns(["JOBS", "", "DONE", "MEDIAN", "95%", "A SECOND"], rows)
