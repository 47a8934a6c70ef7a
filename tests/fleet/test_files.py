import re
import socket

import pytest

from mosaicd import Client
from mosaicd.daemon.config import load_config
from mosaicd.fleet.bundled import bundled
from mosaicd.fleet.fleet_file import load_fleet
from mosaicd.fleet.table import ConfigError
from mosaicd.fleet.units import BITS, BITS_PER_S, SECONDS
from tests.support import (
    PATIENCE_S,
    QUICK_FLEET,
    ctl,
    ctl_json,
    daemon,
    make_fleet,
    run,
    wait_until,
)

PUFFER = (bundled("configs") / "puffer" / "fleet.toml").read_text()


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "fleet.toml").write_bytes(text.encode(encoding))
    return load_fleet(tmp_path / "fleet.toml")


@pytest.mark.parametrize(
    ("unit", "text", "value"),
    [
        (SECONDS, "1.5min", 90),
        (SECONDS, " 100 ms ", 0.1),
        (BITS, "0.1Mbit", 100_000),
        (BITS, "1MiB", 8 << 20),
        (BITS, "2kB", 16_000),
        (BITS_PER_S, "5.5 Mbit/s", 5_500_000),
    ],
)
def test_units(unit, text, value):
    assert unit.parse(text) == value


SPELLINGS = {
    "byte-order mark": (lambda text: text, "utf-8-sig"),
    "UTF-16": (lambda text: text, "utf-16"),
    "CRLF": (lambda text: text.replace("\n", "\r\n"), "utf-8"),
    "space before unit": (lambda text: re.sub(r'(\d)(m?s|Mbit)"', r'\1 \2"', text), "utf-8"),
}


@pytest.mark.parametrize(("change", "encoding"), SPELLINGS.values(), ids=SPELLINGS)
def test_spelling_changes_neither_file(tmp_path, change, encoding):
    folder = make_fleet(tmp_path, tasks='simulate = true\n[hooks]\ntimeout = "10s"\n')["rover1"]
    before = load_config(folder / "agent.toml")
    for name in ("agent.toml", "fleet.toml"):
        (folder / name).write_bytes(change((folder / name).read_text()).encode(encoding))
    assert load_config(folder / "agent.toml") == before


def test_digest_follows_values_and_not_comments(tmp_path):
    digest = load(tmp_path, PUFFER).digest
    assert load(tmp_path, re.sub(r"#.*", "", PUFFER).replace('"30s"', '"0.5min"')).digest == digest
    assert load(tmp_path, PUFFER.replace("reward = 20", "reward = 21")).digest != digest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "broadcast =",
            "brodcast =",
            'cycle.brodcast = "5s": unknown key; did you mean "broadcast"',
        ),
        ('"8Mbit"', '"8mb"', 'could mean bits or bytes; write "8Mbit" or "8MB"'),
        ('"8Mbit"', '"8s"', 'pipelines.housekeeping.tasks.image.product = "8s": "s" is no unit'),
        ('"30s"', "30", 'cycle.execute = 30: write a time with its unit, such as "10s"'),
        ('"30s"', '"1,5s"', "write a time with its unit"),
        ('"30s"', '"-30s"', "at least"),
        ('needs = ["image"]', 'needs = ["drive"]', "form a cycle"),
        ('needs = ["image"]', 'needs = ["imag"]', 'did you mean "image"'),
        ('{ rover = "3s" }', '{ rovr = "3s" }', 'did you mean "rover"'),
        ('{ rover = "3s" }', '{ base = "3s" }', "no agent can run it for rover1"),
        ("per_cycle = 3", "per_cycle = 4", "room for 10"),
        ("node = 3", "node = 2", "has this number too"),
        ('expiry = "3min"', 'expiry = "30s"', "at least 45s"),
        ("reward = 20", "reward = nan", "write a number"),
        ("version = 1", "version = 2\nnew_key = 1", "this mosaicd reads version 1"),
        ("[cycle]", "[cycle", "not valid TOML"),
        ("base.local:4560", "base.local", "write a host and a port"),
        ("[agents.base]", '[agents."../x"]', "a name has at most"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    assert old in PUFFER
    with pytest.raises(ConfigError, match=re.escape(message)) as caught:
        load(tmp_path, PUFFER.replace(old, new, 1))
    assert str(tmp_path / "fleet.toml") in str(caught.value)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: (f / "fleet.toml").unlink(), "fleet.toml: No such file"),
        (lambda f: edit(f / "agent.toml", "command", "comand"), 'did you mean "command"'),
        (lambda f: edit(f / "fleet.toml", '"2s"', '"2m"'), '"m" is no unit of a time'),
        (lambda f: edit(f / "fleet.toml", '"input"', '["input", "upper"]'), "form a cycle"),
        (lambda f: edit(f / "agent.toml", "tasks.upper", "tasks.uper"), "is tasks.uper misspelt"),
        (lambda f: edit(f / "agent.toml", "{input}", "{input:x}"), "it can use {input}"),
        (lambda f: (f / "agent.key").chmod(0o644), "chmod 600"),
        (lambda f: (f.parent / "base/agent.key").replace(f / "agent.key"), "does not belong to"),
    ],
)
def test_the_daemon_refuses_bad_files_in_one_line(tmp_path, spoil, cause):
    folder = make_fleet(tmp_path)["rover1"]
    spoil(folder)
    result = run("mosaicd", "--config", folder / "agent.toml")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert cause in result.stderr


@pytest.mark.realtime
def test_a_port_in_use_is_tried_again_while_the_agent_works_solo(tmp_path):
    folder = make_fleet(tmp_path)["rover1"]
    host, port = load_config(folder / "agent.toml").listen
    robot = Client(folder)
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind((host, port))
        with daemon(folder):
            assert f"UDP {host}:{port}: Address already in use" in robot.status()["problems"][0]
            assert robot.result(robot.submit("shout", b"solo"), timeout_s=PATIENCE_S) == b"SOLO"
            squatter.close()
            wait_until(lambda: robot.status()["healthy"])


def test_init_makes_private_keys_and_never_overwrites(tmp_path):
    words = "init", tmp_path / "f", "base=base.local", "r2d2/rover=[fd00::2]:9", "--like", "survey"
    assert ctl(*words).returncode == 0
    key = tmp_path / "f/r2d2/agent.key"
    before = key.read_text()
    assert key.stat().st_mode & 0o777 == 0o600
    assert ctl_json("check", tmp_path / "f/base", tmp_path / "f/r2d2")["ok"]
    assert load_config(key.with_name("agent.toml")).me.addresses == (("fd00::2", 9),)
    assert [ctl(*words).returncode, ctl("keygen", key).returncode] == [2, 2]
    assert key.read_text() == before
    assert ctl("keygen", "--show", key).stdout.strip() in (tmp_path / "f/fleet.toml").read_text()


def test_a_failed_init_leaves_nothing(tmp_path):
    result = ctl("init", tmp_path / "f", "drone=d.local", "--like", "survey")
    assert result.returncode == 2 and '"rover"' in result.stderr
    assert not list(tmp_path.iterdir())


def test_check_finds_what_would_fail_later(tmp_path):
    slow = QUICK_FLEET + '[pipelines.p]\nowners="rover"\nrequired=true\ntasks.t.time="3s"\n'
    tasks = 'tasks.upper.command = ["./absent"]\ntasks.t.function = "nowhere:f"\n'
    folder = make_fleet(tmp_path, fleet=slow, tasks=tasks)["rover1"]
    result = ctl("check", folder)
    assert result.returncode == 1
    for cause in ('no program "./absent"', "No module named 'nowhere'", "class rover needs 3"):
        assert cause in result.stdout


def test_check_notes_an_effort_that_the_board_cannot_make(tmp_path):
    folder = make_fleet(tmp_path, fleet=QUICK_FLEET.replace("effort = 0.02", "effort = 1000"))
    result = ctl("check", folder["rover1"])
    assert result.returncode == 0
    assert "Note: solves may not finish here" in result.stdout


def test_check_looks_at_a_staged_fleet_file_too(tmp_path):
    folder = make_fleet(tmp_path, tasks='simulate = true\ntasks.t.function = "nowhere:f"\n')[
        "rover1"
    ]
    assert ctl("check", folder).returncode == 0
    more = '[pipelines.p]\nowners="rover"\ntasks.t.time="1s"\n'
    staged = f"takes_effect = 2999-01-01T00:00:00Z\n{(folder / 'fleet.toml').read_text()}\n{more}"
    (folder / "fleet.next.toml").write_text(staged)
    assert "No module named 'nowhere'" in ctl("check", folder).stdout
