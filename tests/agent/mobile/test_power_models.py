"""Plans under radios that sleep and CPUs that are tables, in the simulator."""

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.testbed.power import StepPower

CHAIN = {"a": ["frame"], "b": ["a"]}


def last_plan(work_s, radio, frames=2, **options):
    app, radios = ModelApp(CHAIN, lambda task, frame: work_s), {"fog": radio, "cloud": radio}
    outcomes = World(app, frames=frames, radios=radios, objective="mobile", **options).run()
    return outcomes[-1].plan


@pytest.mark.parametrize(
    ("work_s", "radio", "offloads"), [(0.5, "lte", False), (3, "lte", True), (0.5, "wifi", True)]
)
def test_with_one_frame_a_minute_the_tail_is_weighed_against_computing_locally(work_s, radio, offloads):
    """LTE's tail and wake-up cost 11 J. Locally the light app costs 3.5 J, and the heavy one over 20 J."""
    plan = last_plan(work_s, radio, period_s=60, deadline_s=60)
    assert (set(plan.placement.values()) != {"mobile"}) == offloads


def test_the_wake_up_is_in_the_predicted_time_only_if_the_radio_sleeps():
    on_fog = {"a": "fog", "b": "fog"}
    often, seldom = (last_plan(0.02, "lte", 1, period_s=s, deadline_s=1, placement=on_fog) for s in (2, 20))
    assert seldom.predicted_s - often.predicted_s == pytest.approx(0.26, abs=0.02)


@pytest.mark.parametrize(("radio", "shaped"), [("paper", True), ("wifi", False), ("lte", False)])
def test_only_a_convex_radio_is_shaped(radio, shaped):
    plan = last_plan(0.02, radio, period_s=2, deadline_s=2, placement={"a": "fog", "b": "fog"})
    assert (plan.rates["mobile", "fog"].actuator == "tc") == shaped


@pytest.mark.parametrize(("effective_hz", "step_hz"), [(1.2e9, 1.2e9), (0.6e9, 1.8e9)])
def test_a_plan_goes_by_a_step_s_measured_speed_and_not_its_label(effective_hz, step_hz):
    table = (StepPower(0.6e9, 0.4, 0.6e9), StepPower(1.2e9, 0.3, effective_hz), StepPower(1.8e9, 3, 1.8e9))
    options = {"tables": {"mobile": table}, "strategy": "mobile-only", "deadline_s": 0.5}
    outcomes = World(ModelApp(CHAIN), frames=20, **options).run()
    assert {outcome.plan.speeds["mobile"].planned for outcome in outcomes} == {step_hz}
    assert not any(outcome.late for outcome in outcomes)


def test_a_slow_step_s_frames_are_predicted_at_its_real_speed():
    table = (StepPower(0.6e9, 0.4, 0.3e9), StepPower(1.2e9, 0.1, 0.6e9), StepPower(1.8e9, 9, 1.8e9))
    world = World(ModelApp(CHAIN), frames=20, tables={"mobile": table}, strategy="mobile-only", deadline_s=2)
    last = world.run()[-1]
    assert (last.plan.speeds["mobile"].planned, world.events("retune")) == (1.2e9, [])
    assert last.plan.predicted_s == pytest.approx(last.time_s, rel=0.1)
