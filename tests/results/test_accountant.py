"""What a frame is charged beyond its own try. The packets and their times are made up."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest

from ecomobifog.agent.mobile.plan import AppliedPlan
from ecomobifog.policy import Route
from ecomobifog.results.accountant import Accountant
from ecomobifog.results.energy import total_j
from ecomobifog.results.outcome import LostAttempt, Outcome
from ecomobifog.results.trace import Setting, TaskRun, Transfer
from ecomobifog.results.traffic import TrafficLog
from ecomobifog.testbed.model import Link
from ecomobifog.testbed.offer import Offer
from ecomobifog.testbed.power import CoresPower, HeldPower, NodePower, RadioPower

UP = ("pi", "fog")
POWER = NodePower(idle_w=1, busy_w=4, exponent=2, top_hz=1e9, sources={})
STRAIGHT = RadioPower(idle_w=0, tx_w=1, rx_w=0.5, at_rate_bps=8e6, tx_exponent=1, rx_exponent=1, sources={})
LTE = replace(STRAIGHT, base_w=1, tail_s=10, wake_s=0.25, wake_w=2)
OFFERS = {
    node: Offer(tier=tier, actuator="cpufreq", emulated=False, steps_hz=(1e9,), containers=1, power=POWER)
    for node, tier in (("pi", "mobile"), ("fog", "fog"))
}


class Run:
    def __init__(self, radio=STRAIGHT, interface=None, power=POWER, dataflow=False):
        self.radio, traffic = radio, TrafficLog()
        self.offers = {node: replace(offer, power=power) for node, offer in OFFERS.items()}
        self.fog, self.cloud = (traffic.add_link(server, interface, radio) for server in ("fog", "cloud"))
        self.accountant = Accountant(
            SimpleNamespace(link=lambda *ends: Link()), "pi", OFFERS["pi"], traffic, lambda: 0, dataflow
        )

    def plan(self, rate_bps=8e6, actuator="none"):
        return AppliedPlan(
            number=1,
            route=Route({"t": "fog"}),
            placement={"t": "fog"},
            boost_after_s={},
            epochs={},
            claims={},
            limit_s=1,
            delays_s={},
            steps=[],
            speeds=dict.fromkeys(OFFERS, Setting(1e9, 1e9, "cpufreq", "")),
            rates={UP: Setting(rate_bps, rate_bps, actuator, "")},
            offers=self.offers,
            link_power={UP: self.radio},
        )

    def charge(self, start_s, sent_in_s=0.1, **fields):
        """A frame of 1 s, which sends 100 kB and computes for 0.5 s. Returns its dynamic energy by part."""
        done = {
            "status": "done",
            "plan": self.plan(),
            "runs": [TaskRun("fog", "t", start_s + 0.1, 0.5, 0.5, 0.5, 0, 1e9, 1)],
            "transfers": [Transfer(*UP, 1, 100_000, start_s, start_s + sent_in_s)],
        }
        outcome = Outcome(frame=0, start_s=start_s, end_s=start_s + 1, **done | fields)
        self.last = self.accountant.charge(outcome, self.accountant.read())
        return {(part.node, part.part): part.dynamic_j for part in self.last.parts}


def test_a_frame_each_minute_pays_a_wake_up_and_a_tail_and_frequent_ones_only_their_period():
    run, charged_j = Run(LTE), []
    for start_s in (60, 120, 122, 124):
        run.fog.note(start_s, 0, 50)
        run.fog.note(start_s + 1, 0, 50)
        charged_j.append(run.charge(start_s)["pi", "radio to fog"])
    assert charged_j == pytest.approx([11.5, 11.5, 2, 2])


def test_one_heartbeat_on_an_unused_link_costs_a_tail_unless_it_shares_an_awake_radio():
    charged_j = []
    for interface in (None, "wwan0"):
        run = Run(LTE, interface)
        run.fog.note(5, 0, 1)
        run.cloud.note(5.5, 1000, 0)
        charged_j.append({part: j for (node, part), j in run.charge(5).items() if node == "pi" and j})
    apart, shared = charged_j
    assert (apart["radio to cloud"], apart["other traffic with cloud"]) == pytest.approx((10.5, 0.001))
    assert [(part, j) for part, j in shared.items() if part.startswith("radio")] == [("radio wwan0", 11)]


def test_a_radio_stays_awake_while_the_kernel_sends_what_it_was_given():
    run = Run(replace(LTE, tail_s=0.1))
    run.fog.up_bps = 1e6
    run.fog.note(1, 100_000, 0)
    run.fog.note(1.85, 0, 50)
    assert (run.fog.radio.wake_ups, run.fog.radio.awake_s) == (1, pytest.approx(0.95))


def test_a_pipeline_s_data_is_charged_once_and_a_probe_beside_it_too():
    run, other_j = Run(), []
    run.fog.note(1, 3 * 100_000 + 500_000, 0)
    for behind in (2, 1, 0):
        other_j.append(run.charge(3 - behind, behind=behind).get(("pi", "other traffic with fog"), 0))
    assert other_j == pytest.approx([0.5, 0, 0])


def test_profiling_is_a_cost_of_starting_and_later_of_the_stream():
    run, sample = Run(LTE), [TaskRun("fog", "t", 0, 2, 2, 2, 0, 1e9, 1)]
    run.accountant.note_profiling("fog", POWER, sample)
    run.cloud.note(1, 1_000_000, 0)
    run.accountant.begin(run.accountant.read())
    assert run.accountant.start.energy_modelled_j == pytest.approx(8 + 10.5 + 1 + 0.5)
    run.charge(2)
    assert run.last.overhead_j == 0
    run.accountant.note_profiling("fog", POWER, sample)
    assert run.charge(3)["fog", "profiling"] == run.last.overhead_j == 8


@pytest.mark.parametrize(
    ("seen_before", "lasted_s", "hung_on", "expected_j"),
    [(True, 0.25, None, 1), (True, 3, None, 2), (True, 3, "fog", 12), (False, 0.75, None, 3)],
)
def test_a_lost_try_is_charged_up_to_its_loss(seen_before, lasted_s, hung_on, expected_j):
    run = Run()
    if seen_before:
        run.charge(1)
    lost = [LostAttempt(run.plan(), 2, 2 + lasted_s, hung_on)]
    parts = run.charge(2, status="failed", runs=[], transfers=[], lost=lost)
    assert parts["fog", "lost tries"] == pytest.approx(expected_j)


@pytest.mark.parametrize("exponent", [0.8, 1, 2.4])
@pytest.mark.parametrize(("healthy_bps", "actuator"), [(8e6, "none"), (12e6, "none"), (4e6, "tc")])
def test_a_faded_link_never_costs_less_before_or_after_the_plan_follows_it(exponent, healthy_bps, actuator):
    run = Run(replace(STRAIGHT, tx_exponent=exponent))
    before, after = run.plan(healthy_bps, actuator), run.plan(0.5e6)
    healthy_j, *faded_j = (
        run.charge(start_s, 800_000 / rate_bps, plan=plan)["pi", "link to fog"]
        for start_s, (rate_bps, plan) in enumerate(
            [(healthy_bps, before), (0.5e6, before), (0.5e6, after)], 1
        )
    )
    assert healthy_j == pytest.approx((healthy_bps / 8e6) ** exponent * 800_000 / healthy_bps)
    assert min(faded_j) >= healthy_j * (1 - 1e-9)


WIDE = replace(POWER, cores_w=(CoresPower(2, 1e9, 6), CoresPower(4, 1e9, 8)))


def task(start_s, busy_s, cores=1.0, node="fog", share=1):
    return TaskRun(node, "t", start_s, busy_s, cores * busy_s * share, busy_s, 0, 1e9, share)


@pytest.mark.parametrize("share", [1, 0.25])
def test_the_same_work_costs_the_same_on_more_threads_with_a_caveat_unless_they_have_figures(share):
    run, known = Run(), Run(power=WIDE)
    assert run.charge(1, runs=[task(1, 0.6, share=share)])["fog", "cpu"] == pytest.approx(2.4)
    assert run.accountant.power_gaps.by_kind() == {}
    assert run.charge(2, runs=[task(2, 0.2, 3, share=share)])["fog", "cpu"] == pytest.approx(2.4)
    assert run.accountant.power_gaps.by_kind() == {"cores": ["fog"]}
    assert known.charge(2, runs=[task(2, 0.2, 3, share=share)])["fog", "cpu"] == pytest.approx(1.4)
    assert known.accountant.power_gaps.by_kind() == {}


def test_profiling_and_a_lost_try_pay_for_their_cores_too():
    run = Run(power=WIDE)
    run.accountant.note_profiling("fog", WIDE, [task(2, 0.1, 2)])
    parts = run.charge(3, runs=[task(3, 0.5, 4)], lost=[LostAttempt(run.plan(), 2, 2.25)])
    assert (parts["fog", "profiling"], parts["fog", "lost tries"]) == pytest.approx((0.6, 2))


@pytest.mark.parametrize(("wait_w", "energy_j", "gaps"), [(None, 2, {"waiting": ["fog"]}), (9, 4.25, {})])
def test_waiting_costs_the_accelerator_s_power_or_gets_a_caveat(wait_w, energy_j, gaps):
    run = Run(power=replace(POWER, wait_w=wait_w))
    assert run.charge(1, runs=[task(1, 0.5, cores=0.1)])["fog", "cpu"] == pytest.approx(energy_j)
    assert run.accountant.power_gaps.by_kind() == gaps


@pytest.mark.parametrize("order", [1, -1])
def test_workers_that_overlap_draw_what_as_many_threads_do_and_share_one_accelerator(order):
    def total(*runs):
        run = Run(power=replace(WIDE, wait_w=10), dataflow=True)
        return sum(run.charge(n + 1, runs=[its])["fog", "cpu"] for n, its in enumerate(runs[::order]))

    # 1, 2, 4, 3 and 2 cores, for 0.2 s each
    assert total(task(0, 0.6), task(0.2, 0.6), task(0.4, 0.6, 2)) == pytest.approx(0.2 * (4 + 6 + 8 + 7 + 6))
    assert total(task(0, 0.4, 0), task(0.2, 0.4, 0)) == pytest.approx(0.6 * 10)
    assert total(task(0, 0.4), task(0.2, 0.4, 0)) == pytest.approx(0.4 * 4 + 0.4 * 10)


@pytest.mark.parametrize(("planned_hz", "energy_j"), [(1e9, 1.5 + 2), (None, 1 + 2.25)])
def test_idle_power_follows_a_held_clock_and_a_governor_raises_it_only_for_the_work(planned_hz, energy_j):
    run = Run(power=replace(POWER, held_w=(HeldPower(5e8, 1), HeldPower(1e9, 1.5))))
    run.charge(
        1, plan=replace(run.plan(), speeds={"fog": Setting(planned_hz, 1e9, "cpufreq", "")}), transfers=[]
    )
    assert total_j([part for part in run.last.parts if part.node == "fog"]) == pytest.approx(energy_j)


@pytest.mark.parametrize(
    ("nodes", "dataflow", "idle_s"),
    [
        ("fog cloud " * 3, False, {"fog": 5, "cloud": 5}),
        ("fog pi " * 3, True, {"fog": 5}),
        ("fog pi " * 3, False, {"fog": 3}),
        ("fog " + "cloud " * 30 + "fog", True, {"fog": 2, "cloud": 30}),
    ],
)
def test_servers_that_take_turns_each_pay_idle_power_for_every_second(nodes, dataflow, idle_s):
    run, paid_j = Run(dataflow=dataflow), Counter()
    for second, node in enumerate(nodes.split(), 1):
        plan = replace(run.plan(), offers=dict.fromkeys(("pi", node), OFFERS["fog"]))
        run.charge(second, plan=plan, runs=[], transfers=[])
        paid_j.update({part.node: part.idle_j for part in run.last.parts})
    assert paid_j == idle_s | {"pi": len(nodes.split())}


def test_a_comparison_pays_for_its_tasks_its_bytes_and_a_radio_that_only_it_woke():
    def parts(noted):
        run = Run(LTE)
        run.fog.note(60, 100_000, 0)
        run.cloud.note(60, 300_000, 0)
        if noted:
            run.accountant.note_comparison("cloud", POWER, sent_bytes=200_000)
            run.accountant.note_comparison("cloud", POWER, [task(60, 0.25, 2, "cloud")])
        return run.charge(60)

    noted, unnoted = parts(True), parts(False)
    assert noted["pi", "comparisons"] == pytest.approx(10.5 + 0.2)
    assert noted["cloud", "comparisons"] == pytest.approx(2 + 0.1)
    assert (noted["pi", "other traffic with cloud"], noted["pi", "radio to fog"]) == pytest.approx(
        (0.1, 10.5)
    )
    assert sum(noted.values()) == pytest.approx(sum(unnoted.values()) + 2)
