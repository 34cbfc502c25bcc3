"""Turn blocks of rows into one series in order of time, in which a bad row spoils only itself."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ecomobifog.tables.answers import ALL_ROWS, Question

Floats = NDArray[np.float64]
LINE, TIME, VALUE = range(3)
# A time may fall behind by this many usual steps, or by these seconds, and still be jitter.
JITTER_STEPS, JITTER_S = 2, 1.0


def in_order(blocks: Iterable[Floats], reject: Callable[[Floats, str], None]) -> Iterator[Floats]:
    """A stamp that jitters back takes the latest time. A row with no time is a gap just after that."""
    held, latest_s, jitter_s = np.empty((0, 3)), np.empty(0), 0.0
    for block in itertools.chain(blocks, [None]):
        rows = held if block is None else np.concatenate([held, block])
        timed = np.flatnonzero(~np.isnan(rows[:, TIME]))
        if not len(timed):
            continue
        if not jitter_s:
            steps_s = np.append(np.diff(rows[timed, TIME]), JITTER_S / JITTER_STEPS)
            jitter_s = max(JITTER_S, JITTER_STEPS * float(np.median(steps_s[steps_s > 0])))
        strays = timed[_strays(np.append(latest_s, rows[timed, TIME]), jitter_s)[len(latest_s) :]]
        # A row is judged by its neighbours, so the last two wait for the next block.
        cut = timed[-1] + 1 if block is None else timed[-2:][0]
        rows, held, strays = rows[:cut], rows[cut:], strays[strays < cut]
        reject(rows[strays, LINE], "the time is out of order")
        rows[strays, TIME] = np.nan
        times_s = np.fmax.accumulate(np.append(latest_s, rows[:, TIME]))[len(latest_s) :]
        if len(back := rows[rows[:, TIME] <= times_s - jitter_s, LINE]):
            raise ValueError(f"line {back[0]:.0f}: the time goes backwards; sort the rows, or split the file")
        untimed = np.isnan(rows[:, TIME])
        rows[:, TIME], rows[untimed, VALUE] = np.fmax.accumulate(times_s + 1e-6 * untimed), np.nan
        if len(rows := rows[~np.isnan(times_s)]):
            latest_s = rows[-1:, TIME].copy()
            yield rows


def _strays(times_s: Floats, jitter_s: float) -> NDArray[np.bool_]:
    """A lone row that is out of line with its two nearest neighbours."""
    if len(times_s) < 3:
        return np.zeros(len(times_s), dtype=np.bool_)
    falls, falls_over_two = (times_s[:-apart] - times_s[apart:] >= jitter_s for apart in (1, 2))
    first, last = falls_over_two[0] and not falls[1], falls_over_two[-1] and not falls[-2]
    return np.concatenate([[first], ~falls_over_two & (falls[:-1] | falls[1:]), [last]])


def one_for_each_time(blocks: Iterable[Floats], is_one_channel: bool, add: bool = False) -> Iterator[Floats]:
    """Rows that share a time are averaged, or added."""
    held, held_count, times, lean = np.empty((0, 3)), 1, 1, 0.0
    for block in filter(len, blocks):
        rows = np.concatenate([held, block])
        starts = np.flatnonzero(np.diff(rows[:, TIME], prepend=-np.inf))
        values, counts, rows = rows[:, VALUE], np.diff(starts, append=len(rows)), rows[starts]
        # Summed as differences, so that a counter that stands still has exactly the same mean.
        above_first = values if add else values - np.repeat(rows[:, VALUE], counts)
        times, lean = times + len(starts) - 1, lean + np.nansum(np.sign(above_first[starts[counts > 1] + 1]))
        counts[0] += held_count - 1
        sums = np.add.reduceat(above_first, starts)
        rows[:, VALUE] = sums if add else rows[:, VALUE] + sums / counts
        held, held_count = rows[-1:], counts[-1]
        yield rows[:-1]
    # Under a coarse clock, a time's second row is above its first as often as below.
    if not is_one_channel and 2 * abs(lean) > times:
        choices = f'"1" to read the first row of each time, "2" the second, or "{ALL_ROWS}" for every row'
        raise Question("most times have several rows, which look like channels", "channel", choices)
    yield held
