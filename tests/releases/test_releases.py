"""What a release offered still exists, and what it stored still opens whole."""

import json
import subprocess
import time

import pytest

from mosaicd import Client
from tests.releases.record import FOLDER, interface
from tests.support import PATIENCE_S, ctl_json, daemon, make_fleet, wait_until

RELEASES = [path.stem for path in sorted(FOLDER.glob("*.txt"))]


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_has_left_the_interface(release):
    now = {*interface()}
    now |= {line.removesuffix(", optional") for line in now}
    assert set((FOLDER / f"{release}.txt").read_text().splitlines()) - now == set()


@pytest.mark.realtime
@pytest.mark.parametrize("release", RELEASES)
def test_work_left_in_a_state_folder_is_finished(tmp_path, release):
    old, inbox = tmp_path / "old", tmp_path / "inbox"
    old.mkdir()
    subprocess.run(["tar", "xf", FOLDER / f"{release}.tar.xz", "-C", old], check=True)
    facts = json.loads((old / "facts.json").read_text())
    files = ((old / "template" / name).read_text() for name in ("fleet.toml", "agent.toml"))
    base, rover = make_fleet(tmp_path, ("base", "rover1"), *files).values()
    (old / "state").rename(rover / "state")
    wall_s = facts["time"] + 60 - time.monotonic()
    with daemon(rover, wall_s=wall_s), daemon(base, wall_s=wall_s):
        robot = Client(rover)
        assert robot.status()["drained"]
        assert facts["cycle"] in [
            row["cycle"] for row in ctl_json("history", "-d", rover)["cycles"]
        ]
        for job, result in facts["results"].items():
            assert robot.result(job, timeout_s=PATIENCE_S).decode() == result
        wait_until(lambda: not ctl_json("bundles", "-d", rover)["bundles"])
        ctl_json("recv", "-d", base, inbox)
    for name in ("small.txt", "large.bin"):
        assert (inbox / name).read_bytes() == (old / name).read_bytes()
