from dataclasses import replace

import pytest
from simulator.apps import ModelApp
from simulator.world import World

from ecomobifog.agent.hardware.actuators.cgroup import quota_for
from ecomobifog.agent.mobile.profiling.head_start import head_start_s
from ecomobifog.agent.protocol.requests import Quota
from ecomobifog.results.trace import TaskRun


@pytest.mark.parametrize(
    ("cpu_s", "share", "time_s"), [(0.0005, 0.05, 0.0005), (0.003, 0.05, 0.041), (0.02, 0.5, 0.038)]
)
def test_the_first_quota_is_spent_without_waiting(cpu_s, share, time_s):
    assert cpu_s / share - head_start_s(cpu_s, Quota(quota_for(share)[0] / 1e6, share)) == pytest.approx(
        time_s
    )


def test_a_step_is_predicted_with_one_head_start_which_is_not_learned_as_less_work():
    app = ModelApp({"a": ["frame"], "b": ["a"]})
    world = World(app, frames=1, noise=0, placement={"a": "fog", "b": "fog"})
    [outcome], profile = world.run(), world.shell.core.view.profile
    plan, free_s = replace(outcome.plan, quotas={"fog": Quota(0.001, 0.1)}), 0.009
    ideal_s = profile.predict_s(outcome.plan)
    assert profile.predict_s(plan) == pytest.approx(ideal_s - free_s)
    runs = [
        TaskRun(*run[:3], run.wall_s - gain_s, run.wall_s / 10, run.wall_s - gain_s, *run[6:8], 0.1)
        for run, gain_s in zip(outcome.runs, (free_s, 0), strict=True)
    ]
    for _ in range(50):
        profile.observe(plan, runs, [], {"frame": app.frame(0)}, current=True)
    assert profile.predict_s(outcome.plan) == pytest.approx(ideal_s)
