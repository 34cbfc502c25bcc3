import random

import pytest
from scipy import stats

from ecomobifog.trial.report.intervals import mean, saving, t_critical

TRIALS = 2000  # so a true 95 % is seen within ±1.5 % at three standard errors


@pytest.mark.parametrize("degrees", [1, 2, 3, 4, 5, 10, 29, 200])
def test_t_is_students(degrees):
    assert t_critical(degrees) == pytest.approx(stats.t.ppf(0.975, degrees), rel=1e-9)


@pytest.mark.parametrize("runs", [2, 3, 10])
def test_a_means_interval_covers_the_truth_95_times_in_100(runs):
    noise = random.Random(runs)
    estimates = [mean([noise.gauss(5, 1) for _ in range(runs)]) for _ in range(TRIALS)]
    assert sum(e.low <= 5 <= e.high for e in estimates) / TRIALS == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("blocks", [3, 8])
@pytest.mark.parametrize("drift", [0, 0.1], ids=["steady", "drifting"])
def test_a_savings_interval_covers_the_truth_95_times_in_100(blocks, drift):
    noise = random.Random(blocks)

    def block():
        shared = noise.lognormvariate(0, drift)
        return 6 * shared * noise.gauss(1, 0.02), 10 * shared * noise.gauss(1, 0.04)

    estimates = [saving([block() for _ in range(blocks)]) for _ in range(TRIALS)]
    assert sum(e.low is None or e.low <= 0.4 <= e.high for e in estimates) / TRIALS == pytest.approx(
        0.95, abs=0.015
    )
    assert sum(e.low is None for e in estimates) < TRIALS / 100


def test_a_savings_ends_are_where_a_paired_t_test_gives_5_percent():
    own, base = [5.1, 6.3, 5.9, 7.0], [9.0, 11.5, 9.9, 12.4]
    estimate = saving(list(zip(own, base, strict=True)))
    assert estimate.value == pytest.approx(1 - sum(own) / sum(base))
    for end in (estimate.low, estimate.high):
        assert stats.ttest_rel(own, [(1 - end) * joules for joules in base]).pvalue == pytest.approx(0.05)


def test_what_the_runs_cannot_bound_has_no_interval():
    assert mean([]) is saving([]) is saving([(1, 0), (2, 0)]) is None
    assert mean([3]) == (3, None, None, 1)
    assert saving([(1, 4)]) == (0.75, None, None, 1)
    assert saving([(1, 0.1), (1, 3.9)]) == (0.5, None, None, 2)
