"""What the planner says of its choice: for the runtime's timers, for the records, and for `explain`."""

import math
from collections import Counter
from collections.abc import Iterator

from ecomobifog.common.units import format_quantity
from ecomobifog.policy.interface import Forecast, Route
from ecomobifog.policy.planner.candidates import Candidates
from ecomobifog.policy.planner.choosing import Choice, Chooser, Score
from ecomobifog.policy.planner.quality import KnobSearch
from ecomobifog.policy.problem import build_problem
from ecomobifog.policy.sample import FrameSample, quantile
from ecomobifog.policy.simple import all_on
from ecomobifog.policy.view import TestbedView
from ecomobifog.results.schema.plans import DecisionRecord, ScoreRecord
from ecomobifog.tasks.graph import knob_text


def forecasts(
    chooser: Chooser,
    choice: Choice,
    score: Score,
    candidates: Candidates,
    cause: str,
    knobs: KnobSearch | None,
) -> Iterator[Forecast]:
    """One for each of the choice's routes."""
    sample, testbed, (routes, split, shares) = chooser.sample, chooser.sample.testbed, choice.rule
    weight, load = sample.weight, float(score.interval_s @ sample.weight) / (testbed.period_s or math.inf)
    in_time = bool((chooser.deadline_s == testbed.deadline_s)[: len(testbed.profile.sample)].all())
    asked = "the placement asked for" if candidates.placement else candidates.strategy
    notes = {
        f"{asked} has no placement on the nodes in reach": not (candidates.free or candidates.asked(testbed)),
        "no plan meets the deadline, so the fastest runs": not in_time,
        "no plan keeps up with the source, so frames are dropped": load > 1,
        "the fixed knobs do not keep the floor": knobs and knobs.falls_short,
        f"the work of {', '.join(sample.unseen)} is unknown, so it gets the fastest route": sample.unseen,
    }
    chosen = ScoreRecord(
        routes="; or ".join(map(_in_words, routes)),
        energy_modelled_j=float(score.energy_j @ weight),
        missed_share=min(float(score.all_missed @ weight) / max(load, 1), 1),
    )
    proved = (
        candidates.proved
        if candidates.proved and len(routes) == 1 and _is_same(candidates.proved[0], routes[0])
        else None
    )
    if knobs and testbed.quality is not None:  # Other settings were not in the solver's problem.
        proved = None
    homes = {
        task: node for task, node in candidates.homes(testbed).items() if routes[0].placement[task] == node
    }
    problem = proved[1] if proved else build_problem(chooser.placed(routes[0]).sample, chooser.nodes, homes)
    heavy, rivals = split.heavy(sample) if split else weight < 0, _rivals(chooser, choice)
    for index, route in enumerate(routes):
        own, remote = weight * (bool(shares) | (heavy == index)) + 1e-15, chooser.placed(route).remote
        time_s = chooser.placed(route).at(route).time_s[0] if shares else score.time_s
        turns = f"{shares[index]:.0%} of the frames, in turn" if shares else "all frames"
        yield Forecast(
            cause=cause,
            note="; ".join(note for note, holds in notes.items() if holds),
            time_s=quantile(time_s, own, 0.5),
            remote_s=quantile(time_s, own * remote, 0.5) if remote.any() else None,
            longest_s=None if sample.unseen else float(time_s.max()),
            energy_j=chosen.energy_modelled_j,
            margin=sample.margin,
            feasible=in_time and load <= 1,
            optimal=proved is not None,
            solved_on=candidates.solved_on(route, testbed),
            urgent=chooser.nodes != testbed.nodes,
            decision=DecisionRecord(
                sample_frames=len(testbed.profile.sample),
                price_j=choice.price_j,
                used_for=split.describe(bool(index)) if split else turns,
                chosen=chosen,
                rivals=rivals,
            ),
            problem=problem,
        )


def on_mobile_alone(testbed: TestbedView) -> Forecast | None:
    """The best that the mobile could do by itself, to compare with. The time is its slowest group's."""
    alone = {testbed.mobile: testbed.nodes[testbed.mobile]}
    if alone[testbed.mobile].tasks != set(testbed.tasks) or not testbed.profile.sample:
        return None
    sample = FrameSample(testbed, setting=testbed.best_setting)
    chooser = Chooser(sample, alone, [Route(all_on(testbed.mobile, testbed))], weight=lambda tier: 1.0)
    score = chooser.score(chooser.choose(may_split=False).rule)
    seen = sample.by_group[:-1] if sample.unseen else sample.by_group
    return Forecast(
        time_s=max(quantile(score.time_s, weight, 0.5) for weight in seen),
        energy_j=float(score.energy_j @ sample.weight),
        feasible=bool(score.all_missed @ sample.weight <= chooser.limit),
    )


def _rivals(chooser: Chooser, choice: Choice) -> list[ScoreRecord]:
    """Of the placements and settings but the chosen one. Where several are chosen, each alone is a rival."""
    sample, price_j, rivals = chooser.sample, choice.price_j, dict[object, ScoreRecord]()
    for table in sorted(chooser.singles, key=lambda table: table.best(price_j)[0]):
        if (key := (table.placed.route.key[0], table.placed.sample.setting)) not in rivals:
            way = table.best(price_j)[1]
            rivals[key] = ScoreRecord(
                routes=_in_words(table.route(way)),
                energy_modelled_j=float(table.energy_j[way]),
                missed_share=min(float(table.missed[way] @ (sample.in_group @ sample.weight)), 1),
            )
    if len(routes := choice.rule.routes) == 1:
        rivals.pop((routes[0].key[0], chooser.placed(routes[0]).sample.setting), None)
    return list(rivals.values())


def _is_same(proposed: Route, route: Route) -> bool:
    """The solver also gives a speed to a mobile with no tasks, and knows nothing of boosts or cores."""
    same = (proposed.placement, proposed.rates_bps) == (route.placement, route.rates_bps)
    return (
        same and not (route.cores or route.workers) and route.speeds_hz.items() <= proposed.speeds_hz.items()
    )


def _in_words(route: Route) -> str:
    def on(node: str, tasks: int) -> str:
        after_s = route.boost_after_s.get(node)
        boost = f", boosted after {format_quantity(after_s, 's')}" if after_s else ""
        cores = f" on {count} core{'s' * (count > 1)}" if (count := route.cores.get(node)) else ""
        workers = f" in {count} workers" if (count := route.workers.get(node, 1)) > 1 else ""
        return (
            f"{tasks} on {node} at {format_quantity(route.speeds_hz.get(node), 'Hz')}{cores}{workers}{boost}"
        )

    knobs = ", ".join(f"{name}={knob_text(value)}" for name, value in route.knobs.items())
    return " and ".join(on(*its) for its in Counter(route.placement.values()).items()) + (
        knobs and f", with {knobs}"
    )
