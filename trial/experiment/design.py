"""What a trial is to do: its grid, its method, and the order of its runs. No I/O."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from ecomobifog.common.units import format_quantity
from ecomobifog.policy.simple import MANUAL_TIERS, STOCK
from ecomobifog.tables.answers import TableAnswers
from ecomobifog.testbed.model import Testbed
from ecomobifog.trial.experiment.scenarios import Scenario

STRATEGY_TIERS = {"fog-only": "fog", "cloud-only": "cloud", **MANUAL_TIERS}
# What one would try before a search over placements.
SIMPLE_STRATEGIES = (STOCK, "mobile-only", *STRATEGY_TIERS)
WEIGHTED = "weighted"  # the objective of a testbed file that gives each tier a weight


@dataclass(frozen=True)
class Case:
    """All that strategies share when they are compared."""

    app: str
    deadline_s: float
    objective: str
    service: str
    scheduling: str
    scenario: str
    quality: float | None = None  # the floor
    knobs: str = ""  # those that are fixed, as `pairs_text` gives them

    @property
    def setting(self) -> str:
        """The floor and the fixed knobs, in words."""
        floor = "" if self.quality is None else f"floor {self.quality:g}"
        return ", ".join(filter(None, (floor, self.knobs)))

    def describe(self, among: Sequence["Case"]) -> str:
        """The app, the deadline, and whatever else tells it from the others."""
        words = {
            "objective": f"{self.objective} objective",
            "service": self.service.upper(),
            "scheduling": self.scheduling if self.scheduling == "dataflow" else self.scheduling.upper(),
        }
        telling = [text for axis, text in words.items() if len({getattr(case, axis) for case in among}) > 1]
        within = f"{self.app} within {format_quantity(self.deadline_s, 's')}"
        return ", ".join(filter(None, [within, *telling, self.scenario, self.setting]))


@dataclass(frozen=True, kw_only=True)
class Slot:
    """One run's place in the trial. The runs of a block share a seed, and so meet the same conditions.

    It is flat, as in the manifest and in runs.csv.
    """

    run: int
    block: int
    app: str
    deadline_s: float
    objective: str
    service: str
    scheduling: str
    scenario: str
    strategy: str
    seed: int
    quality: float | None = None
    knobs: str = ""

    @property
    def case(self) -> Case:
        return Case(**{field.name: getattr(self, field.name) for field in fields(Case)})


@dataclass(frozen=True, kw_only=True)
class Method:
    blocks: int
    seed: int
    frames: int | None  # counted ones, after the warm-up
    duration_s: float | None
    warm_up_frames: int
    idle_s: float
    rest_s: float

    @property
    def frames_in_all(self) -> int | None:
        return self.frames and self.frames + self.warm_up_frames


@dataclass(frozen=True, kw_only=True)
class BenchLog:
    path: Path
    covers: str
    offset_s: float
    volts: float | None
    answers: TableAnswers
    measured: bool | None  # None leaves it to the tool that wrote the log


@dataclass(frozen=True, kw_only=True)
class Trial:
    path: Path
    name: str
    testbed: Testbed
    mobile: str
    lab: bool
    netns: bool
    cases: Sequence[Case]
    strategies: Sequence[str]  # as the tables name them, with the policies and the placements
    policies: Mapping[str, str]  # each one's `--strategy`, with its whole path
    placements: Mapping[str, str]  # each one's `--placement`
    simulated: bool
    method: Method
    inputs: Mapping[str, str]
    scenarios: Mapping[str, Scenario]
    app_versions: Mapping[str, str]
    policy_versions: Mapping[str, str]
    bench_logs: Mapping[str, BenchLog]
    # How each trace was read, for the user to check.
    trace_notes: Sequence[str] = ()

    def how_to_run(self, name: str) -> tuple[str, str | None]:
        """The strategy and the placement. A fixed placement has planned speeds, as `fog-only` has."""
        if name in self.placements:
            return "exact", self.placements[name]
        return self.policies.get(name, name), None

    def schedule(self) -> list[Slot]:
        """Each block holds every case and strategy once, so that drift falls on all alike."""
        slots: list[Slot] = []
        for block in range(1, self.method.blocks + 1):
            # Of Python's generator, only `random` is promised to stay the same between versions.
            draw = random.Random(f"{self.method.seed}/{block}").random
            seed = int(draw() * 2**31)
            cells = [(draw(), case, strategy) for case in self.cases for strategy in self.strategies]
            for _, case, strategy in sorted(cells, key=lambda cell: cell[0]):
                slots.append(
                    Slot(run=len(slots) + 1, block=block, **vars(case), strategy=strategy, seed=seed)
                )
        return slots
