"""Sum a series of watts or joules into stretches of time with their energy."""

import itertools
from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np

from ecomobifog.tables.answers import INSTANT, SINCE_LAST, UNTIL_NEXT, Question
from ecomobifog.tables.series import TIME, VALUE, Floats

# A log at kilohertz is merged into stretches this long: clocks are not aligned more finely.
SHORTEST_S = 0.01
# Rows this many times further apart than usual have lost some between them. The floor allows for USB jitter.
DROPOUT_FACTOR, DROPOUT_FLOOR_S = 3, 0.05
# Steps that differ by this factor are uneven. Two ways to read them must then agree within this share.
UNEVEN, AGREEMENT = 1.5, 0.02
# A counter falls only when it is reset or wraps round.
RISES_TO_A_FALL = 10
NO_READING, COUNTER_STOPPED = "no reading", "counter stopped"

# A start, an end, the joules or None, and the cause of a gap.
Stretch = tuple[float, float, float | None, str]


def integrate(
    blocks: Iterable[Floats], is_energy: bool, each_row: str | None, offset_s: float
) -> tuple[Iterator[Stretch], bool]:
    """Also tells whether the sign was reversed. With no `each_row`, instants are assumed and checked."""
    merged = np.concatenate([np.empty((0, 4)), *_merged(blocks, is_energy, each_row or INSTANT)])
    if len(merged) < 2:
        raise ValueError("has fewer than two readings at different times; is it the right file?")
    usual_s = float(np.quantile(merged[1:, -1], 0.5, method="lower"))
    if is_energy and each_row == UNTIL_NEXT:
        end_s, last_j = merged[-1, :2]
        merged = np.vstack([merged, [end_s + usual_s, np.nan, last_j, usual_s]])
    (times_s, values), (energies_j, steps_s) = merged.T[:2], merged[1:].T[2:]
    is_slow, is_counter = usual_s >= SHORTEST_S, is_energy and each_row in (None, INSTANT)
    # A meter that is wired the other way round logs all its current as negative.
    # Two neighbours vote with the smaller of their values, so that no lone spike can turn the sign.
    vote = is_slow and np.nansum(np.clip(values[:-1], np.minimum(values[1:], 0), np.maximum(values[1:], 0)))
    if is_reversed := bool((vote or np.nansum(values if is_energy else energies_j)) < 0):
        values, energies_j = -values, 0.0 - energies_j
    # Energy until the next row is that of a fixed period. Power until the next row holds however long.
    factor = DROPOUT_FACTOR if each_row != UNTIL_NEXT else UNEVEN if is_energy else np.inf
    is_dropout = steps_s > max(factor * usual_s, DROPOUT_FLOOR_S)
    # A counter cannot say when in a dropout the energy was used. But it may be logged only as it moves.
    if is_counter and energies_j.all():
        is_dropout &= energies_j > DROPOUT_FACTOR * np.median(np.nan_to_num(energies_j))
    energies_j[is_dropout] = np.nan
    left, middle, right = values[:-2], values[1:-1], values[2:]
    # At kilohertz, noise below zero averages out. In a slow log, a lone such row is a fault.
    lone = is_slow & (left > 0) & (middle < 0) & (right > 0)
    lone |= is_counter & (left <= right) & ((middle < left) | (middle > right))
    energies_j[:-1][lone] = energies_j[1:][lone] = np.nan
    if is_counter and not each_row:
        _check_counter(np.diff(values[~np.isnan(values)]))
    elif is_slow and not each_row:
        _check_samples(np.diff(times_s), values, energies_j)
    pairs = zip(itertools.pairwise(map(float, times_s + offset_s)), map(float, energies_j), strict=True)
    found = ((*span, joules, "") if joules >= 0 else (*span, None, NO_READING) for span, joules in pairs)
    return _from_step_to_step(found) if is_counter else found, is_reversed


def _merged(blocks: Iterable[Floats], is_energy: bool, each_row: str) -> Iterator[Floats]:
    """Each stretch's end, last value, joules and last step. The first row is a stretch of no length."""
    rows = np.empty((0, 3))
    for block in itertools.chain((each for each in blocks if len(each)), [None]):
        if block is not None and not len(rows):
            yield np.array([[*block[0, TIME:], 0, 0]])
        rows = rows if block is None else np.concatenate([rows, block])
        bounds = sorted({0, max(0, len(rows) - 1)}) if block is None else _bounds(rows[:, TIME].data)
        done, rows, ends = rows[: bounds[-1] + 1], rows[bounds[-1] :], np.array(bounds[1:])
        if len(ends):
            steps_s, left, right = np.diff(done[:, TIME]), done[:-1, VALUE], done[1:, VALUE]
            between = right - left if is_energy else (right + left) / 2
            amounts = {INSTANT: between, SINCE_LAST: right, UNTIL_NEXT: left}[each_row]
            sums_j = np.add.reduceat(amounts if is_energy else amounts * steps_s, bounds[:-1])
            yield np.column_stack([done[ends, TIME:], sums_j, steps_s[ends - 1]])


def _bounds(times_s: memoryview) -> list[int]:
    """The rows at which one stretch ends and the next begins."""
    bounds = [0]
    while bounds[-1] < len(times_s):
        bounds.append(bisect_left(times_s, SHORTEST_S, bounds[-1], key=lambda t: t - times_s[bounds[-1]]))
    return bounds[:-1]


def _check_counter(changes: Floats) -> None:
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if rises <= RISES_TO_A_FALL * falls or rises == 1 < len(changes):
        choices = f'"{SINCE_LAST}" or "{UNTIL_NEXT}" if a row holds the energy used before or after its time'
        raise Question("the energy does not keep rising", "each_row", f'{choices}; a counter is "{INSTANT}"')


def _check_samples(spans_s: Floats, values: Floats, energies_j: Floats) -> None:
    """A logger that writes only changes leaves uneven steps, and seldom the same value twice."""
    is_uneven, repeats = spans_s.max() > UNEVEN * np.quantile(spans_s, 0.1), (np.diff(values) == 0).mean()
    mean_w, held_w = (np.nansum(j) / spans_s[~np.isnan(j)].sum() for j in (energies_j, values[:-1] * spans_s))
    if is_uneven and repeats < 0.5 and abs(mean_w - held_w) > AGREEMENT * mean_w:
        choices = f'"{UNTIL_NEXT}" if a row is written only when the value changes, or else "{INSTANT}"'
        raise Question("the rows are unevenly spaced", "each_row", choices)


def _from_step_to_step(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
    """Until a coarse counter moves, the energy is not 0 but not yet known. Its next step holds it."""
    since_s, end_s, saw_step = None, 0.0, False
    for start_s, end_s, energy_j, _ in stretches:
        since_s = start_s if since_s is None else since_s
        if energy_j == 0:
            continue
        is_known = energy_j is not None and (saw_step or since_s == start_s)
        yield (since_s, end_s, energy_j, "") if is_known else (since_s, end_s, None, NO_READING)
        since_s, saw_step = end_s, energy_j is not None
    if since_s is not None and since_s < end_s:
        yield since_s, end_s, None, COUNTER_STOPPED
