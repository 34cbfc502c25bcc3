"""The Gymnasium environment, and the example that learns in it."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

from ecomobifog.common.errors import InputError
from ecomobifog.policy import Route
from ecomobifog.simulator.gym import StreamEnv
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.recording import Recording


def episode(env, action):
    """Each step's reward and info."""
    env.reset(seed=1)
    steps, over = [], False
    while not over:
        _, reward, _, over, info = env.step(action)
        steps.append((reward, info))
    return steps


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_own_check(recorded):
    check_env(gymnasium.make("ecomobifog/Stream-v0", folder=recorded).unwrapped)


def test_a_step_is_a_frame_and_its_reward_is_minus_the_joules_and_a_price_for_a_miss(recorded):
    steps = episode(StreamEnv(recorded, [Route({})], miss_price_j=7), 0)
    results = [result for _, info in steps for result in info["results"]]
    assert [result.number for result in results] == list(range(24))
    assert sum(not result.on_time for result in results) == 6
    assert [reward for reward, _ in steps] == pytest.approx(
        [-r.energy_j - 7 * (not r.on_time) for r in results]
    )


def test_a_dropped_frame_is_a_miss(recorded):
    crawl = Route({"a": "fog"}, rates_bps={("mobile", "fog"): 1e5})
    slow = episode(StreamEnv(recorded, [crawl]), 0)
    assert len(slow) < 24
    on_time = sum(result.on_time for _, info in slow for result in info["results"])
    assert sum(info["missed"] for _, info in slow) == 24 - on_time


def test_bad_routes_and_actions_are_errors(recorded):
    with pytest.raises(InputError, match=r"test_gym.py, line \d+: 'fgo' is not a node"):
        StreamEnv(recorded, [Route({"a": "fgo"})])
    with pytest.raises(InputError, match="'c' is not a task"):
        episode(StreamEnv(recorded, [Route({"c": "fog"})]), 0)
    with pytest.raises(InputError, match="-1 is not an action"):
        episode(StreamEnv(recorded), -1)


@pytest.mark.slow
def test_the_learner_trains_and_then_beats_offloading_by_hand(recorded, tmp_path):
    learner = shutil.copy(Path(__file__).parents[2] / "edge-config/policies/learner.py", tmp_path)
    subprocess.run([sys.executable, learner, recorded], check=True)
    recording = Recording(recorded)
    options = recording.options
    learned, manual = (
        Simulation(recording.scene(), replace(options, stream=replace(options.stream, strategy=strategy)))
        .play()
        .yardstick()
        for strategy in (learner, "manual")
    )
    assert learned.on_time_share == 1
    assert learned.energy_j < 0.9 * manual.energy_j
