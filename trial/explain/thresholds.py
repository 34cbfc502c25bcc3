"""How far the deadline or a link can move before an answer changes.

Speed steps make placements overtake each other more than once, so bisecting over the whole range could
pass the nearest change. The search walks outwards, and bisects only the first step that shows a change.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ecomobifog.solver import Problem
from ecomobifog.trial.explain.rivals import Rival

REACH = 1000.0
# In the logarithm of the factor: 2 % at first, then a tenth of the way come so far.
_LEAST_STEP, _GROWTH, _PRECISION = 0.02, 0.1, 1e-4
_SOLVES_EXPECTED = 20


class Finding(NamedTuple):
    changed: bool
    proved: bool
    then: Rival | None  # the best placement there, if the answer is about all placements


# Is given the changed problem, and the seconds that it may take.
Probe = Callable[[Problem, float], Finding]


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """Both are factors on the present value."""

    holds_to: float
    changes_at: float | None  # None if no change was found
    then: Rival | None
    proved: bool
    out_of_time: bool


def link_rates(problem: Problem) -> dict[tuple[str, str], tuple[float, float]]:
    """Each link's highest rate from its first end, and back. One that is switched off has none to move."""
    rates_bps = {(link.source, link.target): link.max_bps for link in problem.links}
    both_ways: dict[tuple[str, str], tuple[float, float]] = {}
    for a, b in sorted(rates_bps, key=lambda hop: hop[0] != problem.mobile.name):
        if (b, a) not in both_ways and any(pair := (rates_bps[a, b], rates_bps.get((b, a), 0))):
            both_ways[a, b] = pair
    return both_ways


def with_link(problem: Problem, between: tuple[str, str], factor: float) -> Problem:
    """Both directions move together. A rate that cannot be set stays so."""
    links = []
    for link in problem.links:
        if {link.source, link.target} == set(between):
            max_bps = link.max_bps * factor
            min_bps = max_bps if link.min_bps >= link.max_bps else min(link.min_bps, max_bps)
            link = replace(link, max_bps=max_bps, min_bps=min_bps)
        links.append(link)
    return replace(problem, links=tuple(links))


def allowing(problem: Problem, allowed_s: float) -> Problem:
    """Through the margin, so that a paced source keeps its period."""
    return replace(problem, margin=problem.deadline_s / allowed_s)


def find_threshold(
    moved: Callable[[float], Problem], probe: Probe, rising: bool, budget_s: float
) -> Threshold:
    """`moved` gives the problem with one value multiplied by a factor."""
    end_s, sign = time.monotonic() + budget_s, 1 if rising else -1
    held, changed, then, proved = 0.0, None, None, True
    while (held < math.log(REACH)) if changed is None else (changed - held > _PRECISION):
        if late := time.monotonic() >= end_s:
            break
        outwards = min(held + max(_LEAST_STEP, _GROWTH * held), math.log(REACH))
        tried = outwards if changed is None else (held + changed) / 2
        finding = probe(moved(math.exp(sign * tried)), budget_s / _SOLVES_EXPECTED)
        proved &= finding.proved
        if finding.changed:
            changed, then = tried, finding.then
        else:
            held = tried
    return Threshold(
        holds_to=math.exp(sign * held),
        changes_at=None if changed is None else math.exp(sign * changed),
        then=then,
        proved=proved,
        out_of_time=late,
    )
