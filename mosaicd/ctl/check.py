"""`mosaicctl check`: finds what would go wrong before a daemon starts."""

import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import click

from mosaicd.client.dial import SERVICE_FOLDER
from mosaicd.ctl.check_network import contact_warnings, count_plan_contacts, gateway_warnings
from mosaicd.ctl.check_work import program_warnings, work_problems, work_warnings
from mosaicd.ctl.effort import measure_board
from mosaicd.ctl.output import json_option, plain, print_json
from mosaicd.daemon.config import Config, load_config
from mosaicd.daemon.contact_plan import with_plan_contacts
from mosaicd.fleet.agent_file import runnable
from mosaicd.fleet.fleet_file import load_fleet
from mosaicd.fleet.model import Fleet
from mosaicd.fleet.table import read_toml

_IMPORT_TIMEOUT_S = 60
_IMPORT = (
    "import importlib, sys; module, name = sys.argv[1].split(':'); "
    "getattr(importlib.import_module(module), name).__call__"
)


@click.command()
@click.argument("paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...")
@json_option
def check(paths: tuple[Path, ...], as_json: bool) -> None:
    """Check agent files, boards' folders or fleet files.

    By default this folder's and its boards', or else those in /etc/mosaicd.
    Exits with 2 if a file cannot be loaded, and with 1 if it loads but would not work.
    """
    if not paths:
        here = Path("agent.toml").exists() or Path("fleet.toml").exists()
        paths = (Path() if here else SERVICE_FOLDER,)
        if here and not Path("agent.toml").exists():  # the folder that `init` made
            paths += tuple(sorted(Path().glob("*/agent.toml")))
    problems: list[str] = []
    warnings: list[str] = []
    digests: dict[str, str] = {}
    plan_contacts: dict[str, int] = {}
    final: set[bytes] = set()  # once every staged file is in force
    configs: list[Config] = []
    all_fleets: list[Fleet] = []
    for path in paths:
        if path.is_dir():
            is_board = any((path / name).exists() for name in ("agent.toml", "agent.key"))
            path /= (
                "fleet.toml" if not is_board and (path / "fleet.toml").exists() else "agent.toml"
            )
        if {"agents", "pipelines"} & set(read_toml(path)):
            fleets = [with_plan_contacts(load_fleet(path), path)]
        else:
            config = load_config(path).at(time.time())
            configs.append(config)
            stages = [config, config.at(math.inf)] if config.staged else [config]
            fleets = [stage.fleet for stage in stages]
            problems += [f"{path}: {text}" for stage in stages for text in _program_problems(stage)]
            warnings += [f"{path}: {text}" for stage in stages for text in gateway_warnings(stage)]
            warnings += [f"{path}: fleet file {f.digest[:4].hex()} is staged" for f in fleets[1:]]
            if config.staged_error:
                problems.append(config.staged_error)
        digests[str(path)] = fleets[0].digest[:4].hex()
        if (count := count_plan_contacts(fleets[0])) is not None:
            plan_contacts[str(path)] = count
        final.add(fleets[-1].digest)
        all_fleets += fleets
    processors = {config.file.name: config.file.processors for config in configs}
    for fleet in all_fleets:
        problems += work_problems(fleet, processors)
        warnings += work_warnings(fleet)
        warnings += contact_warnings(fleet, time.time())
    warnings += program_warnings(configs)
    if len(final) > 1:
        problems.append("these do not share one fleet file, so their agents would shun each other")
    problems = list(dict.fromkeys(problems))
    warnings = list(dict.fromkeys(warnings))
    fleet = all_fleets[0]
    # Only a board's own files say that the daemon is to run here.
    speed = measure_board() if len(configs) == 1 else None
    effort = speed.effort_for(fleet.timing.plan_s) if speed else None
    solving_s = fleet.timing.plan_s - fleet.timing.agreement_s
    if speed and speed.solve_s(fleet.planner.effort) > solving_s:
        warnings.append("solves may not finish here; lower planner.effort, or lengthen cycle.plan")
    if as_json:
        print_json(
            {
                "ok": not problems,
                "fleet_digests": digests,
                "plan_contacts": plan_contacts,
                "fitting_effort": effort,
                "problems": problems,
                "warnings": warnings,
            }
        )
    else:
        lines = [f"{path}: loads, with fleet file {digest}" for path, digest in digests.items()]
        lines += [f"{path}: contacts in its contact plan: {n}" for path, n in plan_contacts.items()]
        if effort is not None:
            lines.append(
                f"On this board an effort of up to {effort:g} fits the plan phase; "
                f"planner.effort is {fleet.planner.effort:g}."
            )
        lines += [f"Note: {text}" for text in warnings] + [f"Problem: {text}" for text in problems]
        if not problems:
            lines.append("All is well.")
        click.echo("\n".join(map(plain, lines)))
    sys.exit(bool(problems))


def _program_problems(config: Config) -> Iterator[str]:
    file = config.file
    folder = file.path.parent
    commands = {f"hooks.{event}": command for event, command in file.hooks.items()}
    for name in sorted(
        {task.name for _, task in runnable(file, config.fleet)} & set(file.programs)
    ):
        program = file.programs[name]
        if program.command:
            commands[f"tasks.{name}"] = program.command
        elif program.function and (failure := _import_failure(program.function, folder)):
            yield f"tasks.{name}: cannot load {program.function}: {failure}"
    for key, (first, *rest) in commands.items():
        if first == "{python}":
            if rest and rest[0].endswith(".py") and not (folder / rest[0]).is_file():
                yield f"{key}: there is no file {folder / rest[0]}"
        elif not shutil.which(str(folder / first) if os.sep in first else first):
            yield f'{key}: there is no program "{first}", or it is not executable'


def _import_failure(function: str, folder: Path) -> str:
    command = [sys.executable, "-B", "-c", _IMPORT, function]
    try:
        run = subprocess.run(command, cwd=folder, capture_output=True, timeout=_IMPORT_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        return f"its import takes over {_IMPORT_TIMEOUT_S} s"
    last_line = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return (last_line or f"exit code {run.returncode}") if run.returncode else ""
