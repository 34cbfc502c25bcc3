import pytest

from ecomobifog.results.samples import Sample
from ecomobifog.results.window import EnergyWindow, WindowSum


def add(window, number, kind):
    """Frame n lasts from 10 + 2n s to 11 + 2n s. It is d(one), f(ailed) or x (dropped, with no times)."""
    times_s = (None, None) if kind == "x" else (10 + 2 * number, 11 + 2 * number)
    window.add(number, kind == "d", *times_s)


@pytest.mark.parametrize(
    ("frames", "live", "warm_up", "bounds_s", "finished"),
    [
        ("ddd", False, 0, (10, 15), 3),
        ("dfd", False, 0, (10, 15), 2),
        ("ddd", True, 0, (11, 15), 2),
        ("d", True, 0, (10, 11), 1),
        ("xdxd", True, 0, (13, 17), 1),
        ("fd", True, 0, (11, 13), 1),
        ("dddd", False, 2, (13, 17), 2),
        ("dddd", True, 2, (13, 17), 2),
        ("xxdd", True, 2, (15, 17), 1),
        ("dd", False, 5, (13, 13), 0),
        ("xx", True, 0, (0, 0), 0),
    ],
)
def test_the_window_leaves_out_warm_up_and_a_live_first_frame(frames, live, warm_up, bounds_s, finished):
    window = EnergyWindow(live, warm_up)
    for number, kind in enumerate(frames):
        add(window, number, kind)
    assert (window.bounds_s(), window.finished) == (bounds_s, finished)


@pytest.mark.parametrize(("gap_at_s", "expected_j"), [(None, 6), (10, 6), (13, None)])
def test_a_running_sum_forgets_the_first_frame_and_is_unknown_after_a_gap(gap_at_s, expected_j):
    window = EnergyWindow(live=True)
    total = WindowSum(window)
    for number in range(3):
        add(window, number, "d")
        assert total.per_frame_j(0.1) is None, "the samples have not reached the frame's end"
        starts_s = (9 + 2 * number, 10 + 2 * number)
        total.add([Sample(s, s + 1, None if s == gap_at_s else 50 if s < 11 else 3) for s in starts_s])
    assert total.per_frame_j(0.1) == expected_j


@pytest.mark.parametrize(
    ("last_s", "gap_at_s", "expected_j", "whole"),
    [
        (49, None, 6, True),
        (48, None, 6, False),
        (55, 48, 6, False),
        (30, None, None, False),
        (55, 30, None, True),
    ],
)
def test_a_missing_last_sample_costs_only_the_frames_that_it_covers(last_s, gap_at_s, expected_j, whole):
    window = EnergyWindow(live=True)
    total = WindowSum(window)
    for number in range(20):
        add(window, number, "d")
    total.add([Sample(s, s + 1, None if s == gap_at_s else 3) for s in range(last_s)])
    assert (total.per_frame_j(1), total.is_whole) == (expected_j, whole)
