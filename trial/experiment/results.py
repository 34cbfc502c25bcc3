"""A trial's folder, or a single run's, read into an account for each run."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from ecomobifog.common.errors import InputError
from ecomobifog.results.power_log import PowerLog
from ecomobifog.results.reader import Recorded, naming_damage
from ecomobifog.results.schema.nodes import NodeRecord
from ecomobifog.results.schema.plans import LinkPowerRecord
from ecomobifog.results.writer import pairs_text
from ecomobifog.trial.experiment.accounts import Account, account
from ecomobifog.trial.experiment.design import WEIGHTED, Case, Slot
from ecomobifog.trial.experiment.folder import Folder, holds_trial
from ecomobifog.trial.experiment.manifest import EnergySource, Manifest, NodeOverview, read_manifest


class Results:
    """`manifest` is None for a run that was no part of a trial."""

    def __init__(self, path: Path, name: str, schedule: list[Slot], manifest: Manifest | None) -> None:
        self.path, self.name, self.schedule, self.manifest = path, name, schedule, manifest
        self.method = manifest.design.method if manifest else None
        self.power = PowerLog()
        self.accounts: list[Account] = []

    @classmethod
    def load(cls, path: Path) -> Self:
        with naming_damage(path):
            return cls._of_trial(Folder(path)) if holds_trial(path) else cls._of_run(path)

    @classmethod
    def _of_trial(cls, folder: Folder) -> Self:
        manifest = read_manifest(folder)
        schedule = manifest.design.schedule
        results = cls(folder.path, manifest.name, schedule, manifest)
        runs = folder.finished(schedule)
        if odd := [run for run in runs.values() if run.summary.simulated != manifest.design.simulated]:
            kind = "real" if manifest.design.simulated else "simulated"
            raise InputError(
                f"{odd[0].folder}: is {kind}, unlike its trial, "
                "and real and simulated runs are never averaged; move it out, and resume the trial"
            )
        # A simulated trial's are real runs that failed as recordings, and their meters say nothing of it.
        checks = [] if manifest.design.simulated else list(map(Recorded, folder.checks()))
        for run in sorted([*runs.values(), *checks], key=lambda r: r.started_unix_s):
            results.power.add(run, counted=run not in checks)
        for node, log in manifest.bench_logs.items():
            results.power.add_bench_log(node, list(folder.bench_samples(node)), log.covers, log.measured)
        for slot, run in runs.items():
            results.add(slot, run)
        return results

    @classmethod
    def _of_run(cls, path: Path) -> Self:
        run = Recorded(path)
        summary = run.summary
        slot = Slot(
            run=1,
            block=1,
            app=summary.app,
            deadline_s=summary.deadline_s,
            objective=summary.objective if isinstance(summary.objective, str) else WEIGHTED,
            service=summary.service,
            scheduling=summary.scheduling,
            scenario="",
            strategy=summary.strategy,
            seed=summary.seed,
            quality=summary.quality,
            knobs=pairs_text(summary.knobs),
        )
        results = cls(path, summary.testbed, [slot], None)
        results.power.add(run)
        results.add(slot, run)
        return results

    def add(self, slot: Slot, run: Recorded) -> Account:
        self.accounts.append(account(slot, run, self.power, self.method))
        return self.accounts[-1]

    @property
    def simulated(self) -> bool:
        return any(each.run.summary.simulated for each in self.accounts)

    @property
    def model_source(self) -> str:
        """The label of energy that comes from the power models."""
        return "simulated" if self.simulated else "modelled"

    def pending(self) -> list[Slot]:
        finished = {each.slot for each in self.accounts}
        return [slot for slot in self.schedule if slot not in finished]

    def cases(self) -> list[Case]:
        """In the order of the trial file."""
        if self.manifest is None:
            return [self.schedule[0].case]
        return self.manifest.design.cases

    def strategies(self) -> list[str]:
        return self.manifest.design.strategies if self.manifest else [self.schedule[0].strategy]

    def nodes(self) -> dict[str, NodeOverview]:
        records: dict[str, list[NodeRecord]] = {}
        for each in self.accounts:
            for name, record in each.run.nodes.items():
                records.setdefault(name, []).append(record)
        return {name: self._overview(name, own) for name, own in records.items()}

    def links(self) -> list[LinkPowerRecord]:
        """The power models of the links that the runs used."""
        links = [link for each in self.accounts for link in each.run.summary.link_power]
        return list({(link.sender, link.receiver): link for link in links}.values())

    def filled_manifest(self) -> Manifest:
        """With the part that the runs fill in."""
        assert self.manifest
        nodes = self.nodes()
        sources = [
            EnergySource(
                node=name,
                energy_source=self.model_source,
                by="its power model",
                numbers=dict(node.power.sources),
            )
            for name, node in nodes.items()
            if node.power
        ]
        sources += [
            EnergySource(node=name, energy_source=meter.source, by=meter.name, covers=meter.covers)
            for name, meter in self.power.meters.items()
        ]
        return replace(
            self.manifest,
            runs_planned=len(self.schedule),
            runs_finished=len(self.accounts),
            nodes=nodes,
            link_power=self.links(),
            energy_sources=sources,
        )

    def _overview(self, name: str, records: list[NodeRecord]) -> NodeOverview:
        """The latest of each fact. A stock run, or one that the node missed, learns less than the others."""
        offer = next((record for record in reversed(records) if record.power), records[-1])
        return NodeOverview(
            tier=offer.tier,
            actuator=offer.actuator,
            emulated=offer.emulated,
            steps_hz=offer.steps_hz,
            containers=offer.containers,
            power=offer.power,
            host=next((record.host for record in reversed(records) if record.host), None),
            meter=self.power.meters.get(name),
            clock_error_s=max(
                (r.clock_error_s for r in records if r.clock_error_s is not None), default=None
            ),
        )
