"""Play a scene to its end, and keep an ordinary run's records of it."""

import math
import time
from dataclasses import replace

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.agent.mobile.shell.delivery import DROPPED
from ecomobifog.agent.mobile.summary import summarise
from ecomobifog.common.typed import unstructure
from ecomobifog.policy.interface import Policy
from ecomobifog.results.accountant import Charge
from ecomobifog.results.energy import CPU
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.events import EventRecord
from ecomobifog.results.schema.replay import HindsightRecord, YardstickRecord
from ecomobifog.results.schema.summary import RunSummary
from ecomobifog.results.tally import Tally
from ecomobifog.results.trace import KnobComparison
from ecomobifog.results.writer import Records
from ecomobifog.simulator.clock import START_S
from ecomobifog.simulator.scene import Scene
from ecomobifog.simulator.shell import Observer
from ecomobifog.simulator.world import World

NEVER_RECORDED = "the recording does not have its costs"


class Simulation(Observer):
    def __init__(self, scene: Scene, options: RunOptions, policy: Policy | None = None) -> None:
        self.tally = Tally(scene.period_s is not None, options.warm_up_frames)
        self.warnings: list[str] = []  # the first few
        # Its values have no bytes, and so no digest.
        graph = scene.workload.graph
        self._records = Records(options.out, START_S, scene.mobile, (), graph) if options.out else None
        self._next_frame = 0
        self._quality_sum, self._done = 0.0, 0
        self.world = World(scene, options, self, policy)
        self._rule_out_unknown_settings()

    def play(self) -> "Simulation":
        shell = self.world.shell
        self.world.clock.run_until(lambda: shell.ended or (self._records and self._records.error))
        shell.tell(e.Stopped())
        self._count_dropped(shell.frames_given)
        return self

    @property
    def quality(self) -> float | None:
        """The true mean agreement with the reference, of the frames that were delivered. None if unknown."""
        return self._quality_sum / self._done if self._done and not math.isnan(self._quality_sum) else None

    def yardstick(self, route: str | None = None) -> YardstickRecord:
        """The run so far, weighted by its objective."""
        world, counts, finished = self.world, self.tally.frames(), self.tally.window.finished or 1
        weights = {
            name: world.setup.options.stream.weight(node.offer.tier)
            for name, node in world.scene.nodes.items()
        }
        energy_j = (
            sum(weights[node] * joules for node, joules in self.tally.energy_by_node_j().items()) / finished
        )
        by_node_j = self.tally.window.sums.idle_j
        idle_j = sum(weights[node] * joules for node, joules in by_node_j.items()) / finished
        on_time_share = (counts.frames_done - counts.frames_late) / (counts.frames_in or 1)
        return YardstickRecord(
            energy_j=energy_j, above_idle_j=energy_j - idle_j, on_time_share=on_time_share, route=route
        )

    def finish(self, hindsight: HindsightRecord | None = None) -> RunSummary:
        """Raises OSError if the records could not be written."""
        shell = self.world.shell
        summary = summarise(shell.core, self.tally, shell.accountant, START_S, time.time())
        summary = replace(
            summary,
            energy_source="simulated",
            all_on_mobile=summary.all_on_mobile and replace(summary.all_on_mobile, energy_source="simulated"),
            battery=summary.battery and replace(summary.battery, energy_source="simulated"),
            stream_start_s=shell.source_started_s and shell.source_started_s - START_S,
            hindsight=hindsight,
            ruled_out={text: why for text, why in summary.ruled_out.items() if why != NEVER_RECORDED},
        )
        if self._records:
            route = shell.core.installer.route
            self._records.finish(summary, route.forecast.problem if route else None)
        return summary

    def log(self, line: do.Log) -> None:
        if line.event in ("policy-failed", "settings-unknown"):
            self.warnings.append(line.text)
        if self._records:
            event = EventRecord(
                time_s=round(self.world.clock.now_s - START_S, 6), kind=line.event, text=line.text
            )
            self._records.event(event, {key: unstructure(fact) for key, fact in line.facts.items()})

    def store(self, asked: do.StoreProblem) -> None:
        if self._records:
            self._records.problem(asked.plan, asked.problem, asked.decision)

    def compared(self, comparison: KnobComparison) -> None:
        self.tally.compared(comparison)
        if self._records:
            self._records.compared(comparison)

    def frame(self, outcome: Outcome, charge: Charge) -> None:
        self._count_dropped(outcome.frame)
        self._add(outcome, charge)
        if outcome.status == "done" and outcome.plan:
            quality = self.world.scene.workload.at(outcome.frame, outcome.plan.setting).quality
            self._quality_sum += math.nan if quality is None else quality
            self._done += 1

    def _rule_out_unknown_settings(self) -> None:
        view, workload = self.world.shell.core.view, self.world.scene.workload
        workload.at(0, view.best_setting)  # Raises InputError if even that is unknown.
        settings = self.world.allowed_settings()
        floored = view.testbed.quality is not None
        unknown = [
            setting
            for setting in settings
            if not workload.knows(setting) or (floored and workload.at(0, setting).quality is None)
        ]
        view.profile.ruled_out |= dict.fromkeys(unknown, NEVER_RECORDED)
        if unknown and floored:
            text = f"{len(unknown)} of {len(settings)} settings were never recorded, and are left out"
            self.log(do.Log("settings-unknown", text, warning=True))

    def _count_dropped(self, up_to: int) -> None:
        for number in range(self._next_frame, up_to):
            self._add(Outcome(frame=number, status="dropped", reason=DROPPED), Charge())

    def _add(self, outcome: Outcome, charge: Charge) -> None:
        self._next_frame, window = outcome.frame + 1, self.tally.window
        self.tally.add(outcome, charge)
        for part in charge.parts if outcome.frame >= window.first_frame else ():
            window.sums.idle_j[part.node] += part.idle_j * (part.part == CPU)
        if self._records:
            self._records.frame(outcome, charge)
