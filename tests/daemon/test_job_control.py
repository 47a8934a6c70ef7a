"""Priority, deadlines, cancelling, futures and batches, on real daemons."""

import json
import signal
import subprocess
from concurrent.futures import CancelledError, as_completed, wait

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mosaicd import DaemonError
from tests.daemon.pair import pipeline, running_pair
from tests.support import BIN, PATIENCE_S, alive, wait_until

pytestmark = pytest.mark.realtime

# It notes each run. An input "hold NAME" waits for the file NAME, and "fail" fails.
WORK = """
read -r word gate < "$1"
echo "$word" >> runs
if [ "$word" = hold ]; then
    echo $$ > "$gate.new" && mv "$gate.new" "$gate.pid"
    until [ -e "$gate" ]; do sleep 0.02; done
fi
if [ "$word" = fail ]; then echo "the lens cap is on" >&2; exit 3; fi
tr a-z A-Z < "$1" > "$2"
"""
TASKS = '[tasks.work]\ncommand = ["sh", "work.sh", "{input}", "{output}"]\n'
PIPELINES = (
    pipeline("here", "work", "owner", task_keys='needs = "input"\noutput = "loud.out"')
    + pipeline("away", "work", "base")
    + pipeline("camera", "work", "owner", keys='input = "1kB"\nkeep = 1')
)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("control")
    with running_pair(folder, PIPELINES, TASKS, {"work.sh": WORK}) as pair:
        yield pair


@pytest.fixture
def runs(pair):
    """The first word of each input that the rover has run in this test."""
    (pair.rover / "runs").write_text("")
    return lambda: (pair.rover / "runs").read_text().split()


class Held:
    """A job whose task has started, and runs until it is let go."""

    def __init__(self, pair, name, folder):
        self._gate = folder / "gate"
        self.future = pair.robot.start(name, f"hold {self._gate}".encode())
        wait_until((folder / "gate.pid").exists)
        self.pid = int((folder / "gate.pid").read_text())

    def let_go(self):
        self._gate.touch()
        self.future.result(PATIENCE_S)


def test_an_urgent_job_waits_only_for_the_running_task(pair, runs, tmp_path):
    held = Held(pair, "here", tmp_path)
    backlog = [pair.robot.start("here", b"dull") for _ in range(30)]
    urgent = pair.robot.start("here", b"urgent", priority=1)
    assert len(pair.robot.jobs(states=["waiting"])) == 31
    held.let_go()
    assert not wait([*backlog, urgent], PATIENCE_S).not_done
    assert runs() == ["hold", "urgent", *["dull"] * 30]


def test_a_job_past_its_deadline_is_never_run(pair, runs, tmp_path):
    held = Held(pair, "here", tmp_path)
    with pytest.warns(UserWarning, match="may be late"):
        late = pair.robot.start("here", b"late", deadline_s=0.001)
    with pytest.raises(DaemonError, match="deadline"):
        late.result(PATIENCE_S)
    held.let_go()
    assert pair.job(late.job)["state"] == "expired"
    assert runs() == ["hold"]


def test_only_the_newest_frame_is_kept_waiting(pair, runs, tmp_path):
    held = Held(pair, "camera", tmp_path)
    frames = [pair.robot.start("camera", b"frame%d" % n) for n in range(5)]
    assert not wait(frames[:-1], PATIENCE_S).not_done
    held.let_go()
    assert frames[-1].result(PATIENCE_S) == b"FRAME4"
    assert all(frame.cancelled() for frame in frames[:-1])
    assert runs() == ["hold", "frame4"]


def test_cancelling_ends_the_task_on_its_helper(pair, tmp_path):
    held = Held(pair, "away", tmp_path)
    job = held.future.job
    assert pair.job(job)["agent"] == "base"
    assert pair.ctl("cancel", job).returncode == 0
    wait_until(lambda: not alive(held.pid))
    with pytest.raises(CancelledError):
        held.future.result(PATIENCE_S)
    assert pair.job(job)["state"] == "cancelled"
    assert pair.ctl("jobs", job).stdout.splitlines()[-1].split()[:2] == ["work", "base"]
    unknown = pair.ctl("cancel", "nonsense")
    assert unknown.returncode == 1 and 'no job "nonsense"' in unknown.stderr


def test_futures_work_with_wait_as_completed_and_cancel(pair, tmp_path):
    held = Held(pair, "here", tmp_path)
    quick = pair.robot.start("away", b"quick")
    assert next(as_completed([held.future, quick], PATIENCE_S)) is quick
    assert quick.result() == b"QUICK" and not quick.cancel()
    assert held.future.cancel()
    assert not wait([held.future], PATIENCE_S).not_done
    wait_until(lambda: not alive(held.pid))


@pytest.mark.parametrize("name", ["here", "away"])
def test_a_failed_job_raises_with_what_its_task_said(pair, name):
    with pytest.raises(DaemonError, match="the lens cap is on"):
        pair.robot.start(name, b"fail").result(PATIENCE_S)


def test_map_keeps_order_and_reads_only_a_little_ahead(pair):
    taken = []

    def items():
        for n in range(12):
            taken.append(n)
            yield b"item%d" % n

    for n, result in enumerate(pair.robot.map("here", items(), in_flight=3)):
        assert result == b"ITEM%d" % n
        assert len(taken) <= n + 3
    assert len(taken) == 12


def test_map_cancels_the_rest_when_one_fails(pair, tmp_path):
    with pytest.raises(DaemonError, match="the lens cap is on"):
        list(pair.robot.map("here", [b"fail", f"hold {tmp_path}/never".encode()]))
    assert pair.robot.jobs(states=["waiting", "running"]) == []


def test_a_folder_is_finished_after_an_interruption(pair, runs, tmp_path):
    given = tmp_path / "given"
    made = tmp_path / "made"
    given.mkdir()
    for name, text in {"a": "one", "b": f"hold {tmp_path}/gate", "c": "fail", "d": "two"}.items():
        (given / f"{name}.txt").write_text(text)
    command = [BIN / "mosaicctl", "map", "-d", pair.rover, "here", given, made]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as first:
        wait_until((made / "a.out").exists)
        wait_until(lambda: '"saved": "a.out"' in (made / ".mosaicctl-map").read_text())
        first.send_signal(signal.SIGINT)
        assert "Run this again" in first.stderr.read()
    assert first.returncode == 1
    (given / "c.txt").write_text("mended")
    (tmp_path / "gate").touch()
    second = pair.ctl("map", "here", given, made)
    assert (second.returncode, second.stdout) == (0, "3 done, 1 done before, 0 failed\n")
    assert [(made / f"{name}.out").read_text() for name in "acd"] == ["ONE", "MENDED", "TWO"]
    assert sorted(set(runs()) - {"fail"}) == sorted(run for run in runs() if run != "fail")


def test_jobs_lists_and_tells_a_story(pair):
    future = pair.robot.start("away", b"story")
    future.result(PATIENCE_S)
    listed = pair.ctl("jobs", "--pipeline", "away", "--state", "done", "--last", "1", "--json")
    (row,) = json.loads(listed.stdout)["jobs"]
    wanted = {"job": future.job, "pipeline": "away", "agent": "base", "state": "done"}
    assert (wanted | {"reason": None}).items() <= row.items()
    first, _, head, episode = pair.ctl("jobs", future.job).stdout.splitlines()
    assert first.startswith(f"{future.job}: done after")
    assert head.split()[:5] == ["TASK", "AGENT", "WAITED", "MOVED", "RAN"]
    assert episode.split()[:2] == ["work", "base"]


@pytest.mark.parametrize(
    ("words", "code", "advice"),
    [
        (("jobs", "--pipeline", "awya"), 2, 'did you mean "away"?'),
        (("logs", "wrok"), 0, 'did you mean "work"?'),
        (("logs", "--owner", "rover2"), 0, 'did you mean "rover1"?'),
        *(((command, "rover1/away/1.0"), 1, "no job") for command in ("jobs", "result", "cancel")),
    ],
)
def test_a_name_that_is_unknown_is_pointed_out(pair, words, code, advice):
    answer = pair.ctl(*words)
    assert answer.returncode == code
    assert advice in answer.stderr


def test_metrics_have_histograms_and_the_queue_depth(pair, tmp_path):
    pair.robot.start("here", b"one").result(PATIENCE_S)
    held = Held(pair, "here", tmp_path)
    behind = pair.robot.start("here", b"two")
    families = text_string_to_metric_families(pair.ctl("metrics").stdout)
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    done = len(pair.robot.jobs(pipeline="here", states=["done"]))
    held.let_go()
    behind.result(PATIENCE_S)
    assert samples["mosaicd_queue_depth", "waiting"] == 1
    assert samples["mosaicd_queue_depth", "running"] == 1
    assert samples["mosaicd_job_latency_seconds_count", "here"] == done
    assert samples["mosaicd_task_time_seconds_count", "work"] >= done
