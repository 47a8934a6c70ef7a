"""Full quotas, damaged files and late threads, on the real daemon code."""

import pytest
import trio

from mosaicd.consensus.world import Job
from mosaicd.daemon.status import report as status_of
from mosaicd.dispatch.instructions import SaveErrand, SaveJob
from mosaicd.dispatch.messages import Order
from mosaicd.dispatch.stimuli import Cancelled
from mosaicd.dispatch.values import Progress
from mosaicd.execution.errand_table import ErrandTable
from tests.support import events
from tests.testbed.support import play_pair
from transports.store import database

TASK = {"needs": "input", "runs_on": "base", "time": "1s", "product": "200kB"}


def play_with(observer):
    return play_pair({"input": "100kB", "expiry": "1h", "tasks": {"x": TASK}}, observer)


async def submit(crew):
    await crew.submit("rover1", "extra", {"input": bytes(100_000)})


def test_an_input_that_is_damaged_before_it_is_sent_fails_its_job():
    async def observer(crew, base, rover):
        await submit(crew)
        (file,) = (rover.state.folder / "blobs").iterdir()
        file.unlink()

    (failed,) = events(play_with(observer), "job_failed")
    assert "damaged on disk" in failed["reason"]


def test_a_product_with_no_room_at_its_owner_fails_its_job():
    async def observer(crew, base, rover):
        await submit(crew)
        rover.state.products.quota_bytes = 150_000

    trace = play_with(observer)
    (failed,) = events(trace, "job_failed")
    assert "no room on rover1" in failed["reason"]
    assert len(events(trace, "task_started", task="x")) == 1


def test_a_full_helper_refuses_until_it_has_room():
    seen = {}

    async def observer(crew, base, rover):
        base.state.products.quota_bytes = 50_000
        await submit(crew)
        await trio.sleep(21)
        seen.update(problems=status_of(rover)["problems"], bundles=base.member.node.bundles())
        base.state.products.quota_bytes = 10**9

    assert events(play_with(observer), "job_done")
    assert "do not fit the quota" in seen["problems"][0]
    assert len(seen["bundles"]) <= 1


def test_a_late_save_does_not_open_a_job_that_has_ended():
    states = []

    async def observer(crew, base, rover):
        await submit(crew)
        await trio.sleep(0.1)
        (ticket,) = rover.driver.dispatcher.jobs.queues.tickets.values()
        await rover.driver.inbox.deliver(Cancelled(ticket.job, "it was cancelled"))
        rover.driver.desk.save(SaveJob(ticket, Progress()))
        states.append(rover.driver.desk.table.find(ticket.job).state)

    play_with(observer)
    assert states == ["cancelled"]


@pytest.mark.parametrize("mishap", ["garbled", "aged"])
def test_the_mark_of_a_pinned_task_outlasts(mishap):
    spent = []

    async def observer(crew, base, rover):
        order = Order(
            7, "rover1/extra/0.1", 5, ("x",), (None,), {}, (), (), {}, 0, 9, 0, True, True
        )
        table = ErrandTable(base.state.ledger, base.state.blobs)
        table.save(SaveErrand("rover1", order, trio.current_time() - 9000, started=True))
        if mishap == "garbled":
            base.state.ledger.database.write(("UPDATE errands SET record = ?", (b"\0",)))
        else:
            table.forget(order)
        spent.append(table.is_spent(order, life_s=9))

    play_with(observer)
    assert spent == [True]


async def test_a_rebuild_that_a_full_disk_stops_is_tried_again(tmp_path, monkeypatch):
    def no_room(damaged, fresh):
        raise OSError("the disk is full")

    path = tmp_path / "rows.db"
    options = {"reserve": tmp_path / "reserve", "durable": False, "bulky": True}
    migrations = ["CREATE TABLE t (a INTEGER PRIMARY KEY)"]
    database.Database(path, migrations, **options).close()
    path.write_bytes(path.read_bytes()[:4096] + bytes(4096))
    damaged = database.Database(path, migrations, **options)
    with monkeypatch.context() as disk, pytest.raises(OSError, match="full"):
        disk.setattr(database, "copy_readable", no_room)
        damaged.rows("SELECT * FROM t")
    assert damaged.rows("SELECT * FROM t") == []
    assert damaged.rebuilds == 1


def test_an_input_that_release_0_1_0_handed_over_goes_back_after_a_pause():
    job = Job("rover1", "extra", 0, 1)

    async def observer(crew, base, rover):
        file = rover.state.folder / "work" / "input"
        file.write_bytes(b"from an old board")
        rover.state.products.open_job(job, 600)
        await rover.state.products.adopt(job, "input", file)
        await rover.driver.courier.post(job, "input", "base")
        rover.state.products.drop(job, ["input"])

    trace = play_with(observer)
    (received,) = events(trace, "product_received", job=str(job), agent="base")
    (returned,) = events(trace, "product_posted", job=str(job), agent="base")
    assert returned["monotonic_s"] - received["monotonic_s"] == pytest.approx(5, abs=0.1)
    assert events(trace, "job_done", job=str(job))


def test_a_cycle_whose_only_work_came_after_its_plan_is_stored():
    stored = []

    async def observer(crew, base, rover):
        await trio.sleep_until(20)
        await submit(crew)
        await trio.sleep_until(50)
        stored.extend(base.state.ledger.newest("history"))

    play_pair({"input": "100kB", "tasks": {"x": TASK}}, observer, cycles=2)
    assert [(row["cycle"], len(row["activities"])) for row in stored] == [(0, 1)]
