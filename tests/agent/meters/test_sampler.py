import itertools
import math
import time
import tracemalloc
from pathlib import Path

import pytest
from waiting import wait_for

from ecomobifog.agent.meters import Meter, Reading, Sample, Sampler, energy_between, open_meter
from ecomobifog.testbed.model import Node


class Scripted(Meter):
    name, covers, resolution_s = "scripted", "a list", 1.0

    def __init__(self, readings):
        self._readings = iter(readings)

    def read(self):
        if isinstance(reading := next(self._readings), Exception):
            raise reading
        return reading


def energies(readings, times_s=None):
    sampler = Sampler(Scripted(readings), iter(times_s or itertools.count()).__next__)
    for _ in readings:
        sampler.poll()
    return [sample.energy_j for sample in sampler.since(-1, 100)]


@pytest.mark.parametrize(
    "bad", [RuntimeError(), Reading(), Reading(-1), Reading(math.nan), Reading("2"), 2.0]
)
def test_a_failed_reading_is_a_gap_on_both_sides(bad):
    assert energies([Reading(1), Reading(3), bad, Reading(3), Reading(3)]) == [2, None, None, 3]


def test_joules_that_reach_back_over_a_failure_are_not_squeezed_into_one_sample():
    readings = [Reading(joules=1), Reading(joules=1), OSError(), Reading(joules=2), Reading(joules=1)]
    assert energies(readings) == [1, None, None, 1]


def test_power_is_not_guessed_across_a_stall():
    assert energies([Reading(2)] * 4, [0, 1, 60, 61]) == [2, None, 2]


def test_the_running_total_covers_no_gap_and_nothing_before_the_first_reading():
    readings = [Reading(joules=50), Reading(joules=4), OSError(), Reading(joules=9), Reading(joules=6)]
    sampler = Sampler(Scripted(readings), iter([0, 2, 3, 4, 7]).__next__)
    for _ in readings:
        sampler.poll()
    assert sampler.total == (10, 5)


def test_the_buffer_is_bounded_and_read_in_pages():
    now_s = 0
    sampler = Sampler(Scripted(itertools.repeat(Reading(2, flags="a"))), lambda: now_s, capacity=1000)
    tracemalloc.start()
    for now_s in range(5000):  # noqa: B007
        sampler.poll()
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 40 * 1000
    assert 900 < len(sampler.since(0, 9999)) <= 1000
    assert sampler.since(4990, 2) == [(4990, 4991, 2, "a"), (4991, 4992, 2, "a")]
    assert sampler.latest_w() == 2
    now_s += 60
    assert sampler.latest_w() is None


def test_the_thread_covers_all_time_up_to_its_stop_and_a_simulation_says_what_it_is():
    node = Node(name="pi", tier="mobile", meter={"kind": "simulated", "watts": "3 W", "resolution": "1 min"})
    sampler = Sampler(open_meter(node, Path()))
    sampler.start()
    wait_for(lambda: sampler.poll() or sampler.latest_w(), "a sample")
    start_s = time.monotonic()
    time.sleep(0.01)
    end_s = time.monotonic()
    sampler.stop()
    samples = sampler.since(0, 100)
    assert energy_between(samples, start_s, end_s) == pytest.approx(3 * (end_s - start_s))
    assert (sampler.meter.measured, samples[0].flags) == (False, "simulated")


@pytest.mark.parametrize(
    ("start_s", "end_s", "joules"),
    [
        (0.5, 1.25, 2),
        (0, 2, 6),
        (3, 4, 8),
        (1.5, 1.5, 0),
        (1.5, 2.1, None),
        (-0.1, 1, None),
        (3.5, 5.5, None),
        (5.5, 6.1, None),
        (1, 0.5, None),
    ],
)
def test_energy_is_pro_rata_and_unknown_over_any_hole(start_s, end_s, joules):
    samples = [Sample(0, 1, 2), Sample(1, 2, 4), Sample(2, 3, None), Sample(3, 4, 8), Sample(5, 6, 1)]
    assert energy_between(samples, start_s, end_s) == joules
