"""Real daemons, driven as a robot and its operator would."""

import asyncio
import contextlib
import json
import signal
import time
from datetime import UTC, datetime

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from mosaicd import AsyncClient, Client, DaemonError, DaemonUnreachable
from mosaicd.daemon.config import load_config
from tests.support import (
    PATIENCE_S,
    QUICK_FLEET,
    alive,
    ctl,
    ctl_json,
    daemon,
    make_fleet,
    run,
    wait_until,
)

pytestmark = pytest.mark.realtime


def client(folder):
    return Client(folder / "state" / "control.sock")


def sharing(folder):
    return wait_until(lambda: client(folder).status()["mode"] == "shared")


def test_a_robot_and_its_operator(tmp_path):
    base, rover = make_fleet(tmp_path).values()
    with daemon(base), daemon(rover) as process:
        robot = client(rover)
        sharing(rover)
        assert robot.result(robot.submit("shout", b"hello"), timeout_s=PATIENCE_S) == b"HELLO"

        logs = ctl("logs", "-d", rover, "upper")
        assert "on base \\x1b[31m" in logs.stdout and "\x1b" not in logs.stdout
        assert ctl_json("peers", "-d", rover)["peers"][0]["present"]
        assert "shared" in wait_until(lambda: ctl("history", "-d", base).stdout)
        families = text_string_to_metric_families(ctl("metrics", "-d", base).stdout)
        samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        assert samples["mosaicd_tasks_total", "done"] >= 1 == samples["mosaicd_up",]

        assert ctl("drain", "-d", base).returncode == 0
        cycle = robot.status()["cycle"]
        wait_until(lambda: robot.status()["cycle"] > cycle)
        with contextlib.closing(robot.events()) as events:
            next(events)
            job = robot.submit("shout", b"again")
            assert next(e for e in events if e["event"] == "task_done")["task"] == "upper"
        assert ctl("result", "-d", rover, job).stdout == "AGAIN"

        assert ctl("set", "link", "base", "2 Mbit/s", "-d", rover).returncode == 0
        assert robot.status()["peers"][0]["rate_bps"] == 2e6
        for words in (("link", "bse", "down"), ("capability", "3"), ("link", "base", "8mb/s")):
            refused = ctl("set", *words, "-d", rover)
            assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
        with pytest.raises(DaemonError, match="plans allow for 1 kB"):
            robot.submit("shout", bytes(1001))
        assert ctl("submit", "-d", rover, "shout", "-", "-o", "-", input="piped").stdout == "PIPED"
        assert (rover / "state/control.sock").stat().st_mode & 0o007 == 0

        second = run("mosaicd", "--config", rover / "agent.toml")
        assert second.returncode == 2 and "another mosaicd is using the state" in second.stderr
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
    assert not ctl_json("status", "-d", rover)["healthy"]
    assert ctl("status", "-d", rover).returncode == 1
    with pytest.raises(DaemonUnreachable):
        robot.status()


def test_a_submitted_job_survives_a_kill_and_async_code_can_wait_for_it(tmp_path):
    rover = make_fleet(tmp_path)["rover1"]
    robot = AsyncClient(rover / "state" / "control.sock")
    with daemon(rover):
        job = asyncio.run(robot.submit("shout", b"later"))
        asyncio.run(robot.drain())
    with daemon(rover):
        assert trio.run(lambda: robot.result(job, timeout_s=PATIENCE_S)) == b"LATER"
        assert asyncio.run(robot.result(job)) == b"LATER"
        assert trio.run(robot.status)["drained"]
        with pytest.raises(DaemonError, match="no job"):
            asyncio.run(robot.result("rover1/shout/1.99"))


def test_a_job_whose_pinned_task_fails_says_so_without_waiting_for_its_expiry(tmp_path):
    fleet = QUICK_FLEET.replace('runs_on = "any"', "").replace(
        "input = ", 'expiry = "1d"\ninput = '
    )
    rover = make_fleet(tmp_path, fleet=fleet, tasks='tasks.upper.command = ["false"]')["rover1"]
    (tmp_path / "out").write_text("older")
    with daemon(rover):
        failed = ctl("submit", "-d", rover, "shout", "-", "-o", tmp_path / "out", input="x")
    assert failed.returncode == 1 and "upper failed: exit code 1" in failed.stderr
    assert (tmp_path / "out").read_text() == "older"


def test_reloads_and_a_staged_fleet_file(tmp_path):
    folders = base, rover = tuple(make_fleet(tmp_path).values())
    text = (rover / "fleet.toml").read_text()
    with daemon(base) as first, daemon(rover) as second:
        sharing(rover)
        old = client(rover).status()["fleet_digest"]

        (rover / "fleet.toml").write_text(text.replace("effort", "efort"))
        second.send_signal(signal.SIGHUP)
        wait_until(lambda: "efort" in "".join(client(rover).status()["problems"]))
        assert client(rover).status()["fleet_digest"] == old

        own = (rover / "agent.toml").read_text()
        for mistake in ("quotta = 1", "not TOML"):
            (rover / "agent.toml").write_text(f"{mistake}\n{own}")
            second.send_signal(signal.SIGHUP)
            wait_until(lambda: "agent.toml" in "".join(ctl_json("status", "-d", rover)["problems"]))
        (rover / "agent.toml").write_text(own)

        (rover / "fleet.toml").write_text(text.replace("0.02", "0.03"))
        second.send_signal(signal.SIGHUP)
        wait_until(
            lambda: "its fleet file is" in (client(base).status()["peers"][0]["excluded"] or "")
        )

        moment = datetime.fromtimestamp(time.time() + 4, UTC).isoformat()
        for folder, process in zip(folders, (first, second), strict=True):
            (folder / "fleet.next.toml").write_text(f"takes_effect = {moment}\n{text}")
            process.send_signal(signal.SIGHUP)
        new = load_config(base / "agent.toml").staged.digest[:4].hex()
        wait_until(lambda: {client(f).status()["fleet_digest"] for f in folders} == {new})
        assert time.time() > datetime.fromisoformat(moment).timestamp() - 0.5
        sharing(rover)


KILL_FLEET = """
[cycle]
broadcast = "500ms"
plan = "1500ms"
execute = "6s"
grace = "1s"
[planner]
effort = 0.02
[objective]
energy = 1
[pipelines.housekeeping]
owners = "rover"
required = true
tasks.image = { time = "300ms", product = "10kB" }
tasks.drive = { needs = "localize", time = "300ms" }
[pipelines.housekeeping.tasks.localize]
needs = "image"
runs_on = "any"
time = "1500ms"
energy = { rover = "9J" }
product = "1kB"
"""
KILL_TASKS = """
simulate = true
hooks.contingency_entered = ["sh", "-c", "cat >> contingencies"]
[tasks.localize]
command = ["sh", "-c", '''
if [ -e trap ]; then sleep 999 & echo $$ $! $MOSAIC_JOB > held.tmp; mv held.tmp held; wait; fi
cp $MOSAIC_INPUT $MOSAIC_OUTPUT''']
"""


def test_killing_the_helper_that_holds_a_rovers_localization(tmp_path):
    base, rover = make_fleet(tmp_path, fleet=KILL_FLEET, tasks=KILL_TASKS).values()
    (base / "trap").touch()

    def done_by(folder, task):
        cycles = ctl_json("history", "-d", folder)["cycles"]
        rows = [row for cycle in cycles for row in cycle["activities"] if row["kind"] == "run"]
        return [row["job"] for row in rows if (row["task"], row["status"]) == (task, "done")]

    with daemon(rover):
        with daemon(base):
            wait_until((base / "held").exists)
        *pids, job = (base / "held").read_text().split()
        wait_until(lambda: not any(alive(int(pid)) for pid in pids))
        wait_until(lambda: job in done_by(rover, "drive"))
        assert job in done_by(rover, "localize")
        event = json.loads((rover / "contingencies").read_text().splitlines()[-1])
        assert event["reason"] == "base is silent"

        (base / "trap").unlink()
        with daemon(base):
            wait_until(lambda: done_by(base, "localize"))
