"""Strategies side by side: what is compared, and each one's estimates."""

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from ecomobifog.policy.loading import policy_file
from ecomobifog.policy.simple import STOCK
from ecomobifog.results.accounts import SHARE, Basis
from ecomobifog.results.schema.nodes import MeterRecord
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.design import SIMPLE_STRATEGIES, Case
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report import intervals
from ecomobifog.trial.report.intervals import Estimate

Part = Literal["gross_j", "above_idle_j"]
PARTS: dict[Part, str] = {"gross_j": "gross", "above_idle_j": "above idle"}
MISSES = ("late", "dropped", "failed")
# A strategy keeps the deadline if it misses at most this share of its frames.
MOST_MISSED = 0.05


class Metric(NamedTuple):
    """The energy of one node, or the sum of several that have one basis."""

    title: str
    basis: Basis
    nodes: tuple[str, ...]
    simulated: bool = False  # whether the runs were

    @property
    def source(self) -> str:
        return "simulated" if self.simulated else self.basis.source

    def of(self, account: Account, part: Part) -> float | None:
        joules: float | None = getattr(account.total(self.basis, self.nodes), part)
        return joules


@dataclass(frozen=True)
class Cell:
    """The runs of one strategy in one case, and the stock device's runs to compare them with."""

    strategy: str
    accounts: Sequence[Account]
    stock: "Cell | None"

    @cached_property
    def counts(self) -> Counter[str]:
        return sum((each.counts for each in self.accounts), Counter())

    @property
    def name(self) -> str:
        if (summary := self.accounts[0].run.summary).placement_fixed:
            return "the fixed placement" + f' "{self.strategy}"' * (self.strategy != summary.strategy)
        return "the stock device" if self.strategy == STOCK else self.strategy

    @property
    def simple(self) -> bool:
        return self.strategy in SIMPLE_STRATEGIES or self.accounts[0].run.summary.placement_fixed

    @property
    def missed(self) -> int:
        return sum(self.counts[kind] for kind in MISSES)

    @property
    def missed_share(self) -> float:
        return self.missed / self.counts["in"] if self.counts["in"] else 1

    @property
    def empty_runs(self) -> int:
        """Runs that finished no frame."""
        return sum(not each.counts["done"] for each in self.accounts)

    def by_block(self, measure: Metric, part: Part) -> dict[int, float]:
        """Empty if a run finished no frame: its cost has no bound, and the others' mean would be too low."""
        values = {each.slot.block: measure.of(each, part) for each in self.accounts if not self.empty_runs}
        return {block: joules for block, joules in values.items() if joules is not None}

    def energy(self, measure: Metric, part: Part) -> Estimate | None:
        return intervals.mean(list(self.by_block(measure, part).values()))

    def pairs(self, measure: Metric, part: Part, against: "Cell | None" = None) -> list[tuple[float, float]]:
        """With the stock device by default. There are none for servers alone, as that uses none."""
        compared, against = self.accounts[0].run.mobile in measure.nodes, against or self.stock
        base = against.by_block(measure, part) if against and compared else {}
        return [(own, base[block]) for block, own in self.by_block(measure, part).items() if block in base]

    def saving(self, measure: Metric, part: Part, against: "Cell | None" = None) -> Estimate | None:
        return intervals.saving(self.pairs(measure, part, against))

    @cached_property
    def agreement(self) -> Estimate | None:
        """With the best setting. None if the app has no knobs, or if any run's is unknown."""
        records = [each.run.summary.agreement for each in self.accounts]
        known = [Estimate(its.mean, its.low, its.high, 1) for its in records if its and its.mean is not None]
        return intervals.mean_share(known) if len(known) == len(records) else None

    @property
    def at_best(self) -> bool:
        """Whether every frame ran at the best setting."""
        records = (each.run.summary.agreement for each in self.accounts)
        return all(its.frames == its.frames_at_best for its in records if its)

    def mean_power_w(self, basis: Basis) -> Estimate | None:
        """Of the mobile."""
        rates = [(each.total(basis, [each.run.mobile]).gross_j, each.frames_per_s) for each in self.accounts]
        return intervals.mean([joules * per_s for joules, per_s in rates if joules is not None])

    def median_time_s(self) -> float | None:
        times_s = [each.median_time_s for each in self.accounts if each.median_time_s is not None]
        return statistics.median(times_s) if times_s else None

    def typical(self) -> Account:
        """The run of median modelled energy, so that the example is not cherry-picked."""

        def cost(each: Account) -> float:
            return each.total(SHARE, list(each.run.nodes)).gross_j or float("inf")

        return sorted(self.accounts, key=cost)[len(self.accounts) // 2]


class Comparison(NamedTuple):
    case: Case
    title: str
    cells: Sequence[Cell]
    # Those that include the mobile: meters before models, and the objective's own figure before the other.
    leading: Sequence[Metric]
    others: Sequence[Metric]
    mobile_meter: MeterRecord | None

    @property
    def lead(self) -> Cell:
        """The strategy that the answer describes. It is chosen by name, never by how well it did."""
        return min(
            self.cells,
            key=lambda c: (not policy_file(c.strategy), c.strategy != "exact", c.simple, c.strategy == STOCK),
        )

    @property
    def has_saving(self) -> bool:
        return any(cell.saving(measure, "gross_j") for cell in self.cells for measure in self.leading)

    def simple_cells(self, cell: Cell) -> list[Cell]:
        """Those that `cell` has to beat. A simple strategy is itself compared with the stock device alone."""
        return [other for other in self.cells if other.simple and not cell.simple]

    def best_simple(self, cell: Cell, measure: Metric, part: Part) -> Cell | None:
        """The one of least energy among those that kept the deadline, or kept it as often as `cell`."""
        kept = [
            (statistics.fmean(base - own for own, base in pairs), other)
            for other in self.simple_cells(cell)
            if other.missed_share <= max(MOST_MISSED, cell.missed_share)
            and (pairs := cell.pairs(measure, part, other))
        ]
        return min(kept, key=lambda each: each[0])[1] if kept else None


def compare(results: Results) -> list[Comparison]:
    """One for each case that has a finished run."""
    comparisons = []
    for case in results.cases():
        runs = {
            strategy: [a for a in results.accounts if (a.slot.case, a.slot.strategy) == (case, strategy)]
            for strategy in results.strategies()
        }
        stock = Cell(STOCK, runs.pop(STOCK), None) if runs.get(STOCK) else None
        cells = [*filter(None, [stock]), *(Cell(name, own, stock) for name, own in runs.items() if own)]
        if cells:
            meter = results.power.meters.get(cells[0].accounts[0].run.mobile)
            title = case.describe(results.cases())
            comparisons.append(Comparison(case, title, cells, *_measures(results, case), meter))
    return comparisons


def trade_offs(comparisons: Sequence[Comparison]) -> dict[str, list[Comparison]]:
    """Those of apps with knobs, under one title where they differ only in the floor and the fixed knobs."""
    cases = [replace(each.case, quality=None, knobs="") for each in comparisons]
    groups: dict[str, list[Comparison]] = {}
    for case, each in zip(cases, comparisons, strict=True):
        if each.case.setting or not all(cell.at_best for cell in each.cells):
            groups.setdefault(case.describe(cases), []).append(each)
    return groups


def _measures(results: Results, case: Case) -> tuple[list[Metric], list[Metric]]:
    mobile, nodes, power = results.accounts[0].run.mobile, tuple(results.nodes()), results.power
    metered = {
        node: Metric(node, Basis(power.source(node), power.meters[node].scope), (node,))
        for node in nodes
        if node in power.meters
    }
    sums = [
        Metric(" + ".join(hosts), Basis(source, "host"), hosts)
        for source in ("measured", "simulated")
        if len(hosts := tuple(node for node in metered if power.source(node) == source)) > 1
    ]
    shares = {node: Metric(node, SHARE, (node,), results.simulated) for node in nodes}
    modelled = [shares.pop(mobile)]
    if shares:
        modelled.insert(case.objective == "mobile", Metric("all nodes", SHARE, nodes, results.simulated))
    meters = [*metered.values(), *sums]
    real = [measure for measure in meters if measure.basis.source == "measured"]
    # Simulated meters are for testing, so they rank below the model.
    ranked = [*real, *modelled, *(measure for measure in meters if measure not in real), *shares.values()]
    return [m for m in ranked if mobile in m.nodes], [m for m in ranked if mobile not in m.nodes]
