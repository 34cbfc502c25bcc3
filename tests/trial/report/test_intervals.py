import math
import random

import pytest
from scipy import stats

from ecomobifog.trial.report.intervals import is_clear, is_tie, mean, more_blocks, saving, t_critical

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


@pytest.mark.parametrize(("scatter", "least"), [(0.3, 0.935), (0.6, 0.915)])
@pytest.mark.parametrize("blocks", [2, 5])
def test_scattered_runs_keep_their_coverage_with_no_impossible_end(blocks, scatter, least):
    noise = random.Random(blocks)

    def runs(mean_j):
        return [mean_j * noise.lognormvariate(-(scatter**2) / 2, scatter) for _ in range(blocks)]

    means = [mean(runs(2)) for _ in range(TRIALS)]
    savings = [saving(list(zip(runs(2), runs(10), strict=True))) for _ in range(TRIALS)]
    assert min(e.low for e in means) > 0
    assert max(e.high for e in savings) <= 1
    assert least <= sum(e.low <= 2 <= e.high for e in means) / TRIALS <= 0.965
    assert least <= sum(e.low <= 0.8 <= e.high for e in savings) / TRIALS <= 0.965


def test_a_savings_ends_are_close_to_those_of_a_paired_t_test_on_logarithms():
    own, base = [5.1, 6.3, 5.9, 7.0], [9.0, 11.5, 9.9, 12.4]
    estimate = saving(list(zip(own, base, strict=True)))
    assert estimate.value == pytest.approx(1 - sum(own) / sum(base))
    ends = stats.ttest_rel([*map(math.log, own)], [*map(math.log, base)]).confidence_interval()
    assert [estimate.high, estimate.low] == pytest.approx([1 - math.exp(end) for end in ends], abs=0.002)


def test_what_the_runs_cannot_bound_has_no_interval():
    assert mean([]) is saving([]) is saving([(1, 0), (2, 0)]) is saving([(-2, 3), (1, 3)]) is None
    assert mean([3]) == (3, None, None, 1)
    assert mean([3, -1]) == (1, None, None, 2)
    assert mean([0, 0]) == (0, 0, 0, 2)
    assert saving([(1, 4)]) == (0.75, None, None, 1)
    assert saving([(3, 4), (-1, 4)]) == (0.75, None, None, 2)


@pytest.mark.parametrize(("own_j", "ends_in_a_tie"), [(10, True), (9, False), (11.5, False)])
def test_the_blocks_said_to_be_needed_are_the_fewest_that_tell(own_j, ends_in_a_tie):
    def with_blocks(blocks):
        """The same mean and standard deviation, whatever their number."""
        deviations = stats.zscore(range(blocks), ddof=1)
        return saving([(own_j * (1 + 0.15 * float(deviation)), 10) for deviation in deviations])

    needed = 3 + more_blocks(with_blocks(3))
    assert not is_clear(with_blocks(needed - 1))
    assert is_clear(with_blocks(needed))
    assert is_tie(with_blocks(needed)) == ends_in_a_tie
