"""`mosaicctl plan`, `history`, `logs` and `events`: what a daemon is doing and has done."""

import contextlib
import json
import time
from pathlib import Path
from typing import Any

import click

from mosaicd.client.client import Client
from mosaicd.ctl.columns import columns
from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.ctl.output import console, json_option, plain, print_json
from mosaicd.ctl.timeline import Bar, timeline


@click.command()
@socket_option
@json_option
def plan(socket: Path, as_json: bool) -> None:
    """Show the current plan, and why any task was left out."""
    report = ask(socket, "plan")
    if as_json:
        print_json(report)
        return
    if report["plan_digest"] is None:
        raise click.ClickException("this agent has no plan just now; see `mosaicctl status`")
    screen = console()
    screen.print(
        f"Cycle {report['cycle']}: {report['mode']} plan {report['plan_digest']}, "
        f"objective {report['objective']:g}\n"
    )
    rows = {agent: [bar(agent, step) for step in steps] for agent, steps in report["steps"].items()}
    screen.print(timeline(rows, report["execute_s"], screen.width))
    if left_out := [[row["job"], row["task"], row["reason"]] for row in report["left_out"]]:
        click.echo("\n".join(["", *columns(["LEFT OUT", "TASK", "WHY"], left_out)]))
    trouble = [row for row in report["actual"] if row["status"] != "done"]
    if undone := [
        [row["job"], row["task"], row.get("reason", "its transfer failed")] for row in trouble
    ]:
        click.echo("\n".join(["", *columns(["NOT DONE HERE", "TASK", "WHY"], undone)]))
    if report.get("streams"):
        click.echo("\n".join(["", *_share_lines(report)]))


def _share_lines(report: dict[str, Any]) -> list[str]:
    rows = [
        [
            f"{stream['pipeline']} of {stream['owner']}",
            f"{stream['admitted_per_s']:.3g} of {stream['jobs_per_s']:.3g}",
            task,
            ", ".join(f"{agent} {share:.0%}" for agent, share in shares.items()),
        ]
        for stream in report["streams"]
        for task, shares in stream["shares"].items()
    ]
    lines = columns(["STREAM", "JOBS A SECOND", "TASK", "SHARES"], rows)
    if bottleneck := report["bottleneck"]:
        lines.append(
            plain(f"Bottleneck: the {bottleneck['resource']}, at {bottleneck['load']:.0%}")
        )
    return lines


def bar(agent: str, step: dict[str, Any]) -> Bar:
    span = step["start_s"], step["end_s"]
    owner = step["job"].split("/")[0]
    if step.get("status") == "failed":
        return Bar(*span, "failed", step["task"])
    if step["kind"] != "run":
        return Bar(*span, step["kind"], step["peer"])
    return Bar(*span, "own" if owner == agent else "lent", step["task"])


@click.command()
@socket_option
@json_option
@click.option("--last", type=click.IntRange(1, 100), default=10, help="How many cycles.")
def history(socket: Path, as_json: bool, last: int) -> None:
    """Show how recent cycles went."""
    report = ask(socket, "history", last=last)
    if as_json:
        print_json(report)
        return
    rows = []
    for cycle in report["cycles"]:
        tasks = [row for row in cycle["activities"] if row["kind"] == "run"]
        counts = [
            sum(t["status"] == status for t in tasks) for status in ("done", "failed", "missed")
        ]
        note = cycle["reason"] or ("" if cycle["required_done"] else "required work unfinished")
        plan_facts = cycle["mode"], cycle["plan_digest"], len(cycle.get("agents", ()))
        rows.append([cycle["cycle"], _clock(cycle["time"]), *plan_facts, *counts, note])
    head = ["CYCLE", "UTC", "MODE", "PLAN", "AGENTS", "DONE", "FAILED", "MISSED", "NOTE"]
    click.echo("\n".join(columns(head, rows)) if rows else "No cycle has ended with any work yet.")


@click.command()
@click.argument("task", required=False)
@socket_option
@json_option
@click.option("--agent", help="Ask only this agent, about any owner's tasks.")
@click.option("--owner", help="Whose jobs. By default this agent's.")
@click.option("--cycle", type=int, help="Only this cycle.")
@click.option("--last", type=click.IntRange(1, 20), default=5, help="How many runs.")
def logs(socket: Path, as_json: bool, **query: object) -> None:
    """Show what tasks printed, on whichever agent they ran."""
    report = ask(socket, "logs", **query)
    if as_json:
        print_json(report)
        return
    for entry in report["logs"]:
        outcome = entry["status"] + (f": {entry['reason']}" if entry["reason"] else "")
        where = f"{entry['task']} of {entry['job']} on {entry['agent']}"
        click.echo(plain(f"== {where} at {_clock(entry['time'])} UTC, {outcome}"))
        click.echo(plain(entry["output"].replace("\r\n", "\n").rstrip("\n"), keep="\n\t"))
    if "warning" in report:
        click.echo(plain(f"Warning: {report['warning']}"), err=True)
    elif not report["logs"]:
        click.echo("No such task has printed anything or failed lately.")
    if report["unreachable"]:
        click.echo(plain(f"No answer from {', '.join(report['unreachable'])}."), err=True)


@click.command()
@socket_option
def events(socket: Path) -> None:
    """Print each event as a line of JSON, until Ctrl-C."""
    with contextlib.suppress(KeyboardInterrupt):
        for event in Client(socket).events():
            click.echo(json.dumps(event))


def _clock(time_s: float) -> str:
    return time.strftime("%H:%M:%S", time.gmtime(time_s))
