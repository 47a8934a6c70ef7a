from dataclasses import replace

import pytest

from benchmarks.network import drive, graph
from mosaicd.consensus.agreement import Agreement
from mosaicd.consensus.peers import Life, Peers, Reach
from mosaicd.consensus.plan import checked_plan
from mosaicd.consensus.problem import build_problem
from mosaicd.consensus.record import Extension, Forecast
from mosaicd.consensus.wire import Kind
from mosaicd.planning import solve
from tests.support import puffer, world_of
from transports.sockets.medium import Conditions, Medium

FLEET = puffer()
LINE = graph("line", 5)
WORLD = world_of(FLEET, LINE, science=[1, 3])


def plan_for(world, seed=0):
    problem = build_problem(FLEET, world)
    return checked_plan(world, problem, solve(problem, effort=0.01, seed=seed).schedule)


def agree(plans, worlds=(WORLD,) * 5, pairs=LINE, loss=0.0, seed=0):
    """Returns the machines after the agreement window, and the kinds of message that they got."""
    machines, kinds = {}, set()
    for me, plan in enumerate(plans):
        machines[me] = machine = Agreement(FLEET, worlds[me], me, ends=3, max_bytes=200)
        machine.propose(0, plan)

        def spy(now, sender, message, receive=machine.receive):
            kinds.add(message[0])
            receive(now, sender, message)

        machine.receive = spy
    drive(machines, dict.fromkeys(pairs, Conditions(1e6, loss)), 3, seed=seed)
    return list(machines.values()), kinds


def test_equal_plans_are_confirmed_without_being_sent():
    machines, kinds = agree([plan_for(WORLD)] * 5)
    assert machines[0].plan.partners("base")
    assert kinds == {Kind.STANCE}
    assert not any(machine.unconfirmed() for machine in machines)


@pytest.mark.parametrize("seed", range(5))
def test_diverging_solvers_end_on_the_best_plan_despite_loss(seed):
    plans = [plan_for(WORLD, 10 * seed + me) for me in range(5)]
    assert len({plan.digest for plan in plans}) > 1
    machines, _ = agree(plans, loss=0.2, seed=seed)
    assert {machine.plan.offer for machine in machines} == {max(plan.offer for plan in plans)}
    assert not any(machine.unconfirmed() for machine in machines)


def test_repeats_leave_a_slow_shared_channel_time_for_the_plan():
    names, pairs = ["base", *(f"rover{n}" for n in range(1, 9))], graph("full", 9)
    fleet = puffer(8, channels=[{"agents": names, "rate": "100kbit/s"}])
    world = world_of(fleet, pairs, science=[1, 3])
    problem, machines, medium = build_problem(fleet, world), {}, Medium(0)
    for me in range(9):
        machines[me] = Agreement(fleet, world, me, ends=6, max_bytes=1176)
        schedule = solve(problem, effort=0.01, seed=me).schedule
        machines[me].propose(0, checked_plan(world, problem, schedule))
    best = max(machine.plan.offer for machine in machines.values())
    medium.set_channels([(list(pairs), 1e5)])
    drive(machines, dict.fromkeys(pairs, Conditions(1e5)), 6, medium=medium)
    assert all(m.plan.offer == best and not m.unconfirmed() for m in machines.values())


def test_a_slow_board_and_an_incomplete_flood_adopt_the_widest_plan():
    partial = replace(WORLD, records={me: WORLD.records[me] for me in (3, 4)})
    whole = plan_for(WORLD)
    machines, _ = agree([whole, None, None, None, plan_for(partial)], [WORLD] * 4 + [partial])
    assert {machine.plan.digest for machine in machines} == {whole.digest}


def test_a_plan_that_breaks_the_rules_is_never_adopted():
    good = plan_for(WORLD)
    bad = replace(good, schedule=replace(good.schedule, transfers=()), objective=9999)
    machines, _ = agree([bad] + [good] * 4)
    assert [machine.plan.digest for machine in machines[1:]] == [good.digest] * 4
    assert "base: " in machines[1].rejected[bad.offer]
    assert machines[1].unconfirmed() == ["base"]


def test_a_plan_made_from_another_record_of_ours_is_never_adopted():
    other = world_of(FLEET, LINE, science=[1, 3, 4])
    greater = plan_for(other)
    lesser = replace(plan_for(WORLD), objective=-1e6)
    machines, _ = agree([greater] * 4 + [lesser], [other] * 4 + [WORLD])
    assert machines[4].plan.digest == lesser.digest
    assert "lacks this agent's record" in machines[4].rejected[greater.offer]


def test_partners_by_a_forecast_contact_confirm_through_others():
    ahead = {
        0: Extension(forecasts=(Forecast(4, 0, 58, 4),)),
        4: Extension(forecasts=(Forecast(0, 0, 58, 4),)),
    }
    world = world_of(FLEET, LINE, science=[4], extensions=ahead)
    plan = plan_for(world)
    assert "base" in plan.partners("rover4")
    assert not agree([plan] * 5, [world] * 5)[0][4].unconfirmed()
    broken = LINE - {(1, 2), (2, 1)}
    assert "base" in agree([plan] * 5, [world] * 5, broken)[0][4].unconfirmed()


def peers_of(me, fleet=FLEET, incarnation=1):
    return Peers(fleet, me, lambda peer: Reach(), lambda: Life(incarnation))


def greeting_of(peers, now, wall_s):
    peers.begin(now, {})
    return dict(peers.greet(0, now, wall_s))[0]


@pytest.mark.parametrize(
    ("order", "duplicated"), [("aabb", False), ("abab", True), ("abcd", False)]
)
def test_two_boards_with_one_identity_are_told_from_a_restart(order, duplicated):
    ours = peers_of(0)
    boards = {letter: peers_of(1, incarnation=ord(letter)) for letter in order}
    for now, letter in zip(range(0, 80, 20), order, strict=True):
        ((_, answer),) = ours.receive(now, now, 1, greeting_of(boards[letter], now, now))
        boards[letter].receive(now, now, 0, answer)
    assert ours.is_duplicated(1, 60) is duplicated
    assert ours.usable(60, 60) == ([] if duplicated else [1])
    assert boards[order[-1]].accusers(60) == ([0] if duplicated else [])


@pytest.mark.parametrize(
    ("fleet", "wall_s", "version", "reason"),
    [
        (FLEET, 1000.5, 2, None),
        (replace(FLEET, digest=b"else"), 1000, 2, "its fleet file is 656c7365"),
        (FLEET, 1000 + 19 * 86400, 2, "its clock is 19 d ahead of ours"),
        (FLEET, 1000, 1, "it speaks protocol version 1"),
    ],
)
def test_a_peer_that_does_not_match_is_left_out_with_a_reason(fleet, wall_s, version, reason):
    ours = peers_of(0)
    greeting = greeting_of(peers_of(1, fleet), 0, wall_s)
    ours.receive(0, 1000, 1, greeting[:1] + bytes([version]) + greeting[2:])
    assert ours.usable(0, 1000) == ([] if reason else [1])
    assert (ours.exclusion(1, 0, 1000) or "").startswith(reason or "")


def test_partners_whose_fading_link_is_silent_confirm_through_others():
    full = graph("full", 5)
    world = world_of(FLEET, full, science=[1], extensions={1: Extension(fading=True)})
    plan = plan_for(world)
    assert "base" in plan.partners("rover1")
    machines, _ = agree([plan] * 5, [world] * 5, set(full) - {(0, 1), (1, 0)})
    assert not any(machine.unconfirmed() for machine in machines)
