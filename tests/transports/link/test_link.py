"""The reliable link, through the emulated medium."""

import pytest
import trio

from tests.transports.fleet import SERVICE, noise, open_fleet, take, until
from transports import Contact, FileSlice
from transports.sealing import seal
from transports.sockets.medium import Conditions, Medium


def is_ack(datagram):
    return seal.read_header(datagram).kind == seal.ACK


@pytest.mark.parametrize(("loss", "delay_s"), [(0, 0), (0.1, 0.2), (0.2, 0.2), (0.5, 0.01)])
async def test_goodput_follows_the_rate_whatever_the_loss(tmp_path, autojump_clock, loss, delay_s):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 1e6, loss=loss, delay_s=delay_s)
        payload = noise(int(7e6 * (1 - loss)))
        await fleet.send(1, 2, payload)
        assert await take(fleet[2]) == payload
        assert len(payload) * 8 / trio.current_time() >= 0.88 * 1e6 * (1 - loss)
        link = fleet[1].link(2)
        assert link.rate_bps == pytest.approx(1e6, rel=0.1)
        assert link.loss == pytest.approx(loss, abs=0.08)
        assert link.rtt_s == pytest.approx(2 * delay_s, abs=0.12)
        assert fleet.medium.overflows == 0


@pytest.mark.parametrize("nominal_bps", [None, 2e6])
async def test_the_real_rate_is_found_and_control_messages_stay_prompt(
    tmp_path, autojump_clock, nominal_bps
):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 5e5, loss=0.05, delay_s=0.01)
        fleet[1].set_rate(2, nominal_bps)
        await fleet.send(1, 2, noise(1_500_000))
        await trio.sleep(10)
        assert fleet[1].link(2).rate_bps == pytest.approx(5e5, rel=0.1)
        for _ in range(3):
            fleet[1].send_control(2, b"now")
        await until(lambda: fleet.heard[2], within_s=0.3, step_s=0.01)
        await take(fleet[2])
        assert trio.current_time() < 1.25 * 1_500_000 * 8 / 5e5 / 0.95


async def test_a_path_that_grows_longer_is_not_taken_for_a_queue(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 1e6)
        await fleet.send(1, 2, noise(3_000_000))
        await trio.sleep(2)
        fleet.join(1, 2, 1e6, delay_s=0.3)
        await take(fleet[2], within_s=45)


async def test_reordering_and_duplicates_deliver_each_bundle_once(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, loss=0.2, delay_s=0.02, jitter_s=0.1, duplicate=0.2)
        payloads = [noise(size, size) for size in (0, 1, 1100, 1200, 32_600, 32_800, 200_000)]
        ids = [await fleet.send(1, 2, payload) for payload in payloads]
        assert sorted([await take(fleet[2]) for _ in payloads], key=len) == payloads
        assert all([await fleet[1].wait_forwarded(id) for id in ids])
        await trio.sleep(60)
        assert [fleet[n].stats().used_bytes for n in (1, 2)] == [0, 0]


async def test_a_payload_may_be_made_of_bytes_and_parts_of_files(tmp_path, autojump_clock):
    data, path = noise(400_000), tmp_path / "file"
    path.write_bytes(data)
    async with open_fleet(tmp_path, datagram_bytes=60_000) as fleet:
        fleet.join(1, 2)
        await fleet[1].send(2, SERVICE, [b"<", FileSlice(path, 5, 300_000), b">"], lifetime_s=99)
        with pytest.raises(OSError, match="ends"):
            await fleet[1].send(2, SERVICE, [FileSlice(path, 1, len(data))], lifetime_s=99)
        path.unlink()
        assert await take(fleet[2]) == b"<" + data[5:300_005] + b">"
        await until(lambda: fleet[1].stats().used_bytes == 0)
        assert not list(tmp_path.glob("*/*.bundle"))


async def test_an_urgent_bundle_overtakes_one_under_way(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2)
        await fleet.send(1, 2, noise(300_000), priority=0)
        await trio.sleep(1)
        await fleet.send(1, 2, noise(50_000), priority=1)
        await fleet.send(1, 2, noise(60_000), priority=2)
        assert [len(await take(fleet[2])) for _ in range(3)] == [60_000, 50_000, 300_000]


@pytest.mark.parametrize("break_", ["outage", "sender", "receiver", "both"])
async def test_a_transfer_resumes(tmp_path, autojump_clock, break_):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, delay_s=0.02)
        payload = noise(1_000_000)
        await fleet.send(1, 2, payload)
        await trio.sleep(6)
        fleet.cut(1, 2)
        for number in {"outage": [], "sender": [1], "receiver": [2], "both": [1, 2]}[break_]:
            await fleet.restart(number)
        await trio.sleep(600)
        fleet.join(1, 2, delay_s=0.02)
        assert await take(fleet[2]) == payload
        assert fleet.medium.sent_bytes[1] < 1.25 * len(payload)


async def test_lost_acknowledgements_strand_nothing(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2)
        fleet.tap(2, keep=lambda datagram: trio.current_time() > 300)
        id = await fleet.send(1, 2, b"once")
        assert await take(fleet[2]) == b"once"
        await trio.sleep(200)
        assert fleet[1].stats().bundles == 1
        await fleet.restart(1)  # it sends the whole bundle again
        assert await fleet[1].wait_forwarded(id)
        assert fleet[1].stats().bundles == fleet[2].stats().bundles == 0


async def test_a_rate_of_zero_holds_bulk_but_not_control(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2)
        fleet[1].set_rate(2, 0)
        await fleet.send(1, 2, b"bulk")
        fleet[1].send_control(2, b"control")
        await trio.sleep(100)
        assert (fleet.heard[2], fleet.medium.sent_datagrams[1]) == ([(1, b"control")], 1)
        fleet[1].set_rate(2, 1e6)
        assert await take(fleet[2], within_s=0.1) == b"bulk"


async def test_minutes_of_light_time_cost_no_extra_round_trip(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 1e5, told=False, delay_s=300)
        fleet[1].set_contacts([Contact(1, 2, 0, float("inf"), 1e5, 300)])
        id = await fleet.send(1, 2, noise(500_000))
        await take(fleet[2], within_s=350)
        assert await fleet[1].wait_forwarded(id)
        assert fleet.medium.sent_bytes[1] < 550_000


async def test_an_idle_node_sets_no_timer_and_writes_nothing(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2)
        await fleet.send(1, 2, noise(100_000))
        await take(fleet[2])
        await trio.sleep(120)
        before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
        for _ in range(100):
            fleet[1].send_control(2, b"state")
            await trio.sleep(45)
        statistics = trio.lowlevel.current_statistics()
        assert statistics.seconds_to_next_deadline == float("inf")
        assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_links_share_a_channel_and_queues_are_bounded():
    medium = Medium(0)
    for sender in (1, 2):
        medium.set_link(sender, 3, Conditions(8000, delay_s=5))
    medium.set_channels([({(1, 3), (2, 3)}, 8000)])
    for sender in (1, 2, 4):
        medium.send(sender, 3, bytes(972), 0)
    assert [len(medium.arrivals(at_s)) for at_s in (5.9, 6, 6.9, 7, 99)] == [0, 1, 0, 1, 0]
    assert medium.sent_bytes == {1: 1000, 2: 1000, 4: 1000}
    for _ in range(100):
        medium.send(1, 3, bytes(972), 100)
    assert (len(medium.arrivals(1000)), medium.overflows) == (64, 36)


async def test_a_faster_rate_counts_at_once(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2)
        fleet[1].set_rate(2, 10)
        await fleet.send(1, 2, noise(5000))
        await trio.sleep(5)
        fleet[1].set_rate(2, 1e6)
        assert await take(fleet[2], within_s=1) == noise(5000)


@pytest.mark.parametrize("limit", [1200, 548])
@pytest.mark.parametrize("size", [1300, 200_000])
async def test_a_path_that_drops_large_datagrams_gets_smaller_ones(
    tmp_path, autojump_clock, limit, size
):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 1e6, delay_s=0.005)
        fleet.tap(1, lambda datagram: len(datagram) <= limit)
        payload = noise(size)
        await fleet.send(1, 2, payload)
        assert await take(fleet[2], within_s=10) == payload
        assert fleet[1].link(2).narrow


async def test_loss_and_outages_are_not_taken_for_a_narrow_path(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        await fleet.send(1, 2, noise(500_000))
        for outage_s in (0.1, 0.3, 1, 3) * 2:
            fleet.join(1, 2, 1e6, loss=0.3)
            await trio.sleep(0.7)
            fleet.cut(1, 2)
            await trio.sleep(outage_s)
        fleet.join(1, 2, 1e6, loss=0.3)
        await take(fleet[2])
        assert not fleet[1].link(2).narrow


async def test_a_bundle_that_is_held_back_has_not_been_forwarded(tmp_path, autojump_clock):
    async with open_fleet(tmp_path) as fleet:
        fleet.join(1, 2, 1e6)
        id = await fleet.send(1, 2, noise(100_000))
        fleet[1].set_held(id, True)
        with trio.move_on_after(10) as wait:
            await fleet[1].wait_forwarded(id)
        assert wait.cancelled_caught
        fleet[1].set_held(id, False)
        assert await fleet[1].wait_forwarded(id)
        assert await take(fleet[2]) == noise(100_000)
