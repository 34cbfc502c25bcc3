"""What would spoil a trial, found in a minute rather than after hours of it."""

from collections.abc import Iterable, Iterator

from ecomobifog.agent.diagnostics.findings import Report
from ecomobifog.common.units import format_quantity
from ecomobifog.results.accounts import LEAST_SAMPLES
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.plans import LinkPowerRecord
from ecomobifog.testbed.power import NodePower
from ecomobifog.trial.experiment.design import Method


def doctor_faults(report: Report) -> list[str]:
    """To `doctor` a silent meter only narrows what a node can do. To a trial it is the loss of its result."""
    silent = any(meter.in_use and meter.watts is None for meter in report.meters)
    faults = report.problems if silent or not report.ready else []
    return faults + ['fix that meter, or set meter = "off" to do without it'] * silent


def rehearsal_faults(run: Recorded) -> Iterator[str]:
    if not run.summary.frames_done:
        reasons = [row["reason"] for row in run.rows("frames")] or ["its source gave no frame"]
        yield f"{run.summary.app} finished no frame: {reasons[0]}"
    samples = run.samples
    for name, node in run.nodes.items():
        if node.trouble:
            yield f"{name} cannot be used: {node.trouble}"
        # A meter's first sample may be a gap, so it takes two to tell.
        latest = samples.get(name, [])[-2:]
        if len(latest) == 2 and all(sample.energy_j is None for sample in latest):
            yield f"{name}'s meter gives no power: {latest[-1].flags or 'no reading'}"


def rehearsal_warnings(run: Recorded, method: Method) -> Iterator[str]:
    length_s = method.duration_s or (method.frames or 0) * (run.summary.median_time_s or 0)
    for name, node in run.nodes.items():
        if "throttled" in node.flags:
            yield f"{name} is throttled already; cool it, or give it a better supply"
        if node.meter and length_s < (least_s := LEAST_SAMPLES * node.meter.resolution_s):
            yield f"a run will last about {length_s:.2g} s, and {name}'s meter needs {least_s:g} s"


def changed_since(finished: Iterable[Recorded], run: Recorded) -> str | None:
    """The first way in which this run's joules mean something else than the finished runs' do."""
    before = {what: value for each in finished for what, value in _bases(each)}
    for what, value in _bases(run):
        if before.get(what, value) != value:
            return f"{what} is now {value}, but was {before[what]}"
    return None


def _bases(run: Recorded) -> Iterator[tuple[str, str]]:
    def numbers(model: NodePower | LinkPowerRecord) -> str:
        # An assumed radio's rate follows the measured link.
        keys = [k for k, source in model.sources.items() if (k, source) != ("at_rate_bps", "assumed")]
        return ", ".join(f"{key} {getattr(model, key):.6g}" for key in sorted(keys))

    for name, node in run.nodes.items():
        if meter := node.meter:
            yield f"{name}'s meter", f"{meter.name} (covering {meter.covers})"
        if node.power:
            yield f"{name}'s power model", numbers(node.power)
            yield f"{name}'s accelerator power", format_quantity(node.power.wait_w, "W")
            tables_w = [row[-1] for row in (*node.power.cores_w, *node.power.held_w)]
            yield f"{name}'s power by cores and held clock", f"{tables_w} W"
    for link in run.summary.link_power:
        yield f"the power model of {link.sender} → {link.receiver}", numbers(link)
