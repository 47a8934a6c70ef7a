import json

import pytest

from mosaicd.testbed.scenario import bundled_scenarios, load_scenario
from mosaicd.testbed.terrain import NO_COMMUNICATION, Terrain, Track, Zone, standing
from tests.support import ctl, ctl_json


def test_every_listed_scenario_loads():
    listed = {row["name"]: row["about"] for row in ctl_json("testbed", "--list")["scenarios"]}
    assert {"field", "survey", "chaos", "demo-day", "swarm", "data-mule"} <= set(listed)
    for name, path in bundled_scenarios().items():
        assert load_scenario(path).about == listed[name] != ""


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "agents: place at least one"),
        ('[pipelines.tidy]\nowners = "rover"', 'names it with fleet = "mine.toml"'),
        ("agents.x.at = [0, 0]", "agents.x.class: this key is missing"),
        ("agents.base.at = [0]", "a list of 2 entries"),
        ("agents.base.at = [0, 0]", 'no agent or class "rover"'),
        (
            'agents = {base.at = [0, 0], rover1.at = [1, 1]}\nevents = [{time = "1s", do = "stp"}]',
            '"stop"',
        ),
        (
            "agents = {base.at = [0, 0], rover1.at = [1, 1]}\nchaos = {faults = 99, cycles = 1}",
            "--virtual",
        ),
    ],
)
def test_a_bad_scenario_is_refused(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    result = ctl("testbed", tmp_path / "mine.toml", "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr and "Traceback" not in result.stderr


def test_a_moving_agent_forecasts_its_contacts():
    routes = {"a": standing((0, 0)), "b": Track((0, 40), ((-20, 3), (20, 3)))}
    terrain = Terrain(routes, [Zone(NO_COMMUNICATION, (0, 1.5), 0.1)], [(5, 2e6)])
    assert terrain.forecast("a", "b", 0, 40, 1) == [(16, 20, 2e6), (21, 25, 2e6)]


def test_a_report_is_one_page_in_which_names_stay_text(tmp_path):
    about = "</script><img src=x onerror=alert(1)>"
    text = f"about = {json.dumps(about)}\nagents = {{base.at = [0, 0], rover1.at = [30, 1]}}"
    (tmp_path / "mine.toml").write_text(text + '\noverride.radio.datagram = "60kB"')
    result = ctl(
        "testbed",
        tmp_path / "mine.toml",
        "--virtual",
        "--cycles",
        1,
        "--report",
        tmp_path / "run.html",
    )
    assert "Required   4 of 4 tasks done" in result.stdout and "\x1b" not in result.stdout
    page = (tmp_path / "run.html").read_text()
    assert about not in page and about.replace("<", "\\u003c") in page
    assert "<script src" not in page and 'rel="stylesheet"' not in page
