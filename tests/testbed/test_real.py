"""The testbed with real daemon processes."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support import BIN, PATIENCE_S, ctl_json, done_tasks, wait_until

pytestmark = pytest.mark.realtime


def test_field_agrees_offloads_and_finishes():
    report = ctl_json("testbed", "field", "--cycles", 3)
    for cycle in report["cycles"]:
        digests = [agent["plan_digest"] for agent in cycle["agents"].values()]
        assert digests[0] and digests == digests[:1] * 5
        assert not [t for t in cycle["transfers"] if {t["from"], t["to"]} == {"rover4", "base"}]
    summary = report["summary"]
    assert (summary["required_due"], summary["required_done"], summary["violations"]) == (
        48,
        48,
        [],
    )
    assert any(row["agent"] != row["owner"] for row in done_tasks(report, required=True))


def test_survey_gives_the_same_bytes_wherever_it_is_computed():
    away, home = (
        ctl_json("testbed", "survey", "--cycles", 1, *more) for more in ((), ["--selfish"])
    )
    paths = [done_tasks(report, name="plan_path") for report in (away, home)]
    assert [{row["agent"] for row in rows} for rows in paths] == [{"base"}, {"rover1", "rover2"}]
    digests = [{row["job"]: row["digest"] for row in rows} for rows in paths]
    assert digests[0] == digests[1] and len(set(digests[0].values())) == 2
    assert len(done_tasks(away, name="check_path")) == 2


def test_science_cluster_triples_the_samples():
    reports = (
        ctl_json("testbed", "science-cluster", "--cycles", 1, *more) for more in ((), ["--selfish"])
    )
    assert [len(done_tasks(report, name="collect")) for report in reports] == [3, 1]


def marked(marker):
    """The live processes that inherited `marker` in their environment."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            found += [(entry / "cmdline").read_bytes()] * (
                marker in (entry / "environ").read_bytes()
            )
        except OSError:
            continue
    return found


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_process_is_left_behind(tmp_path, ending):
    marker, env = os.fsencode(tmp_path), os.environ | {"TMPDIR": str(tmp_path)}
    command = [BIN / "mosaicctl", "testbed", "survey", "--cycles", "99"]
    process = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    try:
        wait_until(
            lambda: sum(b"solver_child" in c and b"_guard" not in c for c in marked(marker)) == 3
        )
        process.send_signal(ending)
        assert b"Traceback" not in process.communicate(timeout=PATIENCE_S)[1]
    finally:
        process.kill()
    wait_until(lambda: not marked(marker))
    if ending == signal.SIGINT:
        assert process.returncode == 130 and not list(tmp_path.iterdir())
