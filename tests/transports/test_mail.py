"""`mosaicctl send`, `recv`, `ping` and `bundles` against two real daemons."""

import json
from unittest.mock import Mock

import pytest
from click.testing import CliRunner

from mosaicd.client.dial import finish
from mosaicd.ctl import mail
from mosaicd.ctl.daemon import opened
from mosaicd.ctl.main import main
from tests.support import daemon, make_fleet, wait_until
from tests.transports.fleet import noise

# Nothing listens there.
GATEWAY = """
[gateways.ground]
protocol = "tcpcl"
peer = "127.0.0.1:1"
nodes = [90]
"""


@pytest.fixture(scope="module")
def agents(tmp_path_factory):
    folders = make_fleet(tmp_path_factory.mktemp("mail"), ("base", "rover1", "rover2"))
    file = folders["rover1"] / "agent.toml"
    file.write_text('quota = "1MiB"\n' + file.read_text() + GATEWAY)
    with daemon(folders["base"]), daemon(folders["rover1"]):
        yield folders


@pytest.fixture
def ctl(agents):
    def run(name, *words, code=0, **options):
        result = CliRunner().invoke(main, [*map(str, words), "-d", str(agents[name])], **options)
        assert result.exit_code == code, (result.output, result.exception)
        return json.loads(result.stdout) if "--json" in words else result.output

    return run


def request(agents, name, operation, /, **fields):
    return opened(agents[name] / "state" / "control.sock", operation, 90, **fields)


def test_files_arrive_once_and_overwrite_nothing(ctl, tmp_path):
    inbox, files = tmp_path / "inbox", {"map ü.bin": noise(100_000), "empty": b""}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    paths = [tmp_path / name for name in (*files, "map ü.bin")]
    sent = ctl("rover1", "send", "base", *paths, "-", "--wait", "--json", input=b"piped")["sent"]
    assert "waiting for recv" in ctl("base", "bundles")
    received = ctl("base", "recv", inbox, "--json")["received"]
    assert [row["id"] for row in received] == [row["id"] for row in sent]
    assert {row["source"] for row in received} == {"rover1"}
    expected = files | {"map ü.1.bin": files["map ü.bin"], "stdin": b"piped"}
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == expected
    assert "Nothing" in ctl("base", "recv", inbox)
    assert ctl("base", "recv", inbox, "--timeout", "10ms", "--json", code=1) == {"received": []}


def test_a_file_that_the_disk_has_damaged_is_not_saved(agents, ctl, tmp_path):
    ids = [
        ctl("base", "send", "base", "-", "--json", input=noise(600_000, n))["sent"][0]["id"]
        for n in range(2)
    ]
    with (agents["base"] / "state" / "bundles" / f"{ids[0]}.bundle").open("r+b") as file:
        file.seek(500_000)
        file.write(bytes(9))
    assert [row["id"] for row in ctl("base", "recv", tmp_path, "--json")["received"]] == ids[1:]
    assert ctl("base", "bundles", "--json")["store"]["counters"]["bundles_missing"] == 1


def test_a_file_for_an_absent_agent_is_listed_until_it_expires(ctl):
    (sent,) = ctl("base", "send", "rover2", "-", "--json", input=b"later")["sent"]
    (row,) = (r for r in ctl("base", "bundles", "--json")["bundles"] if r["id"] == sent["id"])
    assert (row["destination"], row["delivered"]) == ("rover2", False)
    words = ("send", "rover2", "-", "--lifetime", "100ms", "--wait")
    assert "expired" in ctl("base", *words, input=b"never", code=1)


def test_a_wait_that_times_out_keeps_every_file_until_it_is_cancelled(ctl, tmp_path):
    (tmp_path / "second").write_bytes(b"2")
    words = ("send", "ipn:90.1", "-", tmp_path / "second", "--timeout", "10ms")
    assert ctl("rover1", *words, input=b"1", code=1).count("has not left in time") == 2
    listed = ctl("rover1", "bundles")
    assert "ground (tcpcl, 2 queued) is down: cannot connect to 127.0.0.1:1" in listed
    ids = [line.split()[0] for line in listed.splitlines() if "waiting for ground" in line]
    assert len(ctl("rover1", "bundle", "cancel", *ids, "--json")["cancelled"]) == 2
    assert ctl("rover1", "bundles", "--json")["gateways"][0]["queued"] == 0
    assert "no stored bundle" in ctl("rover1", "bundle", "cancel", ids[0], code=2)


def test_an_interrupted_wait_says_that_the_file_is_kept(ctl, monkeypatch):
    monkeypatch.setattr("mosaicd.ctl.mail.ask", Mock(side_effect=KeyboardInterrupt))
    said = ctl("base", "send", "rover2", "-", "--wait", input=b"kept", code=1)
    id = said.partition("bundle cancel ")[2].partition("`")[0]
    assert "Cancelled" in ctl("base", "bundle", "cancel", id)


def test_ping_tells_who_answers(ctl):
    answered = ctl("rover1", "ping", "base", "-c", 2, "--interval", "1ms", "--timeout", "90s")
    assert "2 of 2 answered" in answered
    silent = ctl("rover1", "ping", "ipn:90.2047", "-c", 1, "--timeout", "10ms", "--json", code=1)
    assert silent == {"to": "ipn:90.2047", "round_trips_s": [None]}
    assert "ipn:1.0" in ctl("rover1", "ping", "ipn:1.3", code=2)


@pytest.mark.parametrize(("size", "code"), [("16384", 0), ("16KiB", 0), ("16385", 2), ("17kB", 2)])
def test_the_size_of_a_ping_is_in_bytes_unless_it_has_a_unit(ctl, size, code):
    said = ctl("rover1", "ping", "base", "-c", 1, "--size", size, "--timeout", "90s", code=code)
    assert ("1 of 1 answered" in said) == (code == 0)


def test_other_services_carry_the_bare_contents(ctl, tmp_path):
    ctl("rover1", "send", "ipn:1.40", "-", input=b"bare")
    (row,) = ctl("base", "recv", tmp_path, "--service", 40, "--wait", "--json")["received"]
    assert (tmp_path / f"bundle-{row['id']}").read_bytes() == b"bare"


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["bsae", "-"], 2, "base"),
        (["ipn:1.1", "-"], 2, "daemon's own"),
        (["ipn:x", "-"], 2, "ipn:NODE.SERVICE"),
        (["ipn:0.5", "-"], 2, "not an endpoint"),
        (["base", "-", "--via", "rover1"], 2, "is this agent"),
        (["base", "-", "--lifetime", "5"], 2, "with its unit"),
        (["base", "no-such-file"], 2, "does not exist"),
        (["base", "-"], 1, "quota"),
    ],
)
def test_mistakes_are_explained(ctl, words, code, message):
    assert message in ctl("rover1", "send", *words, code=code, input=bytes(2 << 20))


def test_a_client_that_leaves_in_mid_file_loses_and_leaves_nothing(agents, ctl, tmp_path):
    def used():
        return ctl("rover1", "bundles", "--json")["store"]["used_bytes"]

    order = {"to": "rover1", "name": b"x", "size": 900_000, "lifetime_s": 99}
    with request(agents, "rover1", "send", **order) as connection:
        finish(connection.receive())
        assert used() > 900_000
    wait_until(lambda: used() < 900_000)
    ctl("rover1", "send", "rover1", "-", input=b"kept")
    with request(agents, "rover1", "recv") as connection:
        assert finish(connection.receive())["size"] == 4
        assert "Nothing" in ctl("rover1", "recv", tmp_path)  # one client at a time has it
    ctl("rover1", "recv", tmp_path, "--wait")
    assert (tmp_path / "stdin").read_bytes() == b"kept"


def test_a_file_saved_just_before_a_crash_is_not_saved_again(agents, ctl, tmp_path):
    ctl("base", "send", "base", "-", input=b"once")
    with request(agents, "base", "recv") as connection:
        mail._save(connection, finish(connection.receive()), tmp_path)
    (tmp_path / "stdin").unlink()  # its user has taken it away
    assert "Nothing" in ctl("base", "recv", tmp_path)
    assert not any(row["delivered"] for row in ctl("base", "bundles", "--json")["bundles"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "authenticated", "saved_as"),
    [
        (b"../../x", True, "_._.._x"),
        (b".profile", True, "_profile"),
        (b"a\x1b\0\xff", True, "a__"),
        (b"setup.py", False, "bundle-ab"),
    ],
)
def test_a_sender_cannot_choose_where_its_file_lands(name, authenticated, saved_as):
    assert mail._safe_name({"id": "ab", "name": name, "authenticated": authenticated}) == saved_as
