import re

import pytest

from mosaicd.ctl.main import main
from mosaicd.testbed.scenario import load_scenario
from tests.support import ROOT, ctl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_command_is_in_the_reference():
    text = (ROOT / "docs/commands.md").read_text()
    assert [name for name in main.list_commands(None) if not re.search(f"`{name}\\b", text)] == []


def test_the_example_scenario_loads(tmp_path):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/testbed.md").read_text(), re.S)
    (tmp_path / "example.toml").write_text(example)
    assert len(load_scenario(tmp_path / "example.toml").fleet.agents) == 6


def test_the_shell_completes_commands():
    env = {
        "_MOSAICCTL_COMPLETE": "bash_complete",
        "COMP_WORDS": "mosaicctl set li",
        "COMP_CWORD": "2",
    }
    assert ctl(env=env).stdout.split() == ["plain,link"]


def test_an_option_before_the_command_is_sent_to_its_place():
    answer = ctl("-d", "rover1", "status")
    assert answer.returncode == 2
    assert "put -d after the command" in answer.stderr
