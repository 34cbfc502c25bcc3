"""What a reader must know before quoting a figure, for a run's summary and a report alike."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ecomobifog.results.schema.events import STALLS
from ecomobifog.results.schema.nodes import MeterRecord
from ecomobifog.results.schema.summary import OmissionRecord, RunSummary
from ecomobifog.results.trace import TaskRun
from ecomobifog.testbed.power import NodePower, RadioPower

CUT_OFF = (
    "The run was cut off, as by a kill, a power cut or a full disk, or is still going. "
    "These figures cover the frames whose records are whole."
)
_OMISSIONS = {
    "other_file": "files of another type",
    "not_a_picture": "files that are not pictures",
    "unreadable_file": "unreadable files",
    "bad_frame": "unreadable frames",
    "truncated_file": "files that end early",
    "reconnection": "lost connections",
    "replaced_picture": "pictures replaced by newer ones",
}
_GAPS = {
    "waiting": "Tasks' waiting is priced as a busy core, since no `accelerator` power is declared",
    "cores": "Each further core is assumed to draw as much as the first",
}
# Timing is this coarse under a quota, whose period is 4 ms, and on a busy host.
SLACK_S = 0.005
LEAST_GAP = 0.25  # of a node's busy time


class PowerGaps:
    """Finds the nodes that spent much of their time in a state that their power model has no figure for."""

    def __init__(self) -> None:
        self._busy_s: dict[str, float] = defaultdict(float)
        self._gap_s: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, run: TaskRun, power: NodePower, overlaps: bool) -> None:
        self._busy_s[run.node] += run.busy_s
        computing_s = run.cores * run.busy_s
        if power.wait_w is None and (waited_s := min(run.wall_s, run.busy_s) - computing_s) > SLACK_S:
            self._gap_s["waiting", run.node] += waited_s
        if not power.cores_w and (overlaps or computing_s - run.busy_s > SLACK_S):
            self._gap_s["cores", run.node] += computing_s - run.busy_s * (not overlaps)

    def by_kind(self) -> dict[str, list[str]]:
        nodes = defaultdict(list)
        for (kind, node), gap_s in sorted(dict(self._gap_s).items()):
            if gap_s > LEAST_GAP * self._busy_s[node]:
                nodes[kind].append(node)
        return dict(nodes)


def caveats(runs: Sequence[RunSummary], meters: Mapping[str, MeterRecord], flags: Sequence[str]) -> list[str]:
    """`meters` and `flags` are given apart, since a trial learns more of both than its runs did."""
    nodes = [(name, node) for run in runs for name, node in run.nodes.items()]
    sources = [(name, node.power.sources) for name, node in nodes if node.power]
    sources += [("the links", link.sources) for run in runs for link in run.link_power]
    dropped = sum((Counter(run.messages_dropped) for run in runs), Counter[str]())
    listed = {
        "Simulated meters, whose watts are made up": [
            n for n, m in meters.items() if m.source == "simulated"
        ],
        "Logs of another tool's model, not of a meter": [n for n, m in meters.items() if m.scope == "log"],
        "Emulated devices, not real ones": [name for name, node in nodes if node.emulated],
        "Power figures assumed, not calibrated": [name for name, s in sources if "assumed" in s.values()],
        "Power figures published for other devices": [
            name for name, s in sources if "published" in s.values()
        ],
        **{text: [n for run in runs for n in run.power_gaps.get(kind, ())] for kind, text in _GAPS.items()},
        "Assumed in radio presets": [
            f"{link.preset} ({', '.join(keys)})"
            for run in runs
            for link in run.link_power
            if isinstance(link, RadioPower) and "published" in link.sources.values()
            if (keys := [key for key, source in link.sources.items() if source == "assumed"])
        ],
        "Messages dropped": [f"{number} {cause}" for cause, number in dropped.items()],
    }
    lines = [f"{what}: {', '.join(dict.fromkeys(names))}." for what, names in listed.items() if names]
    lines += source_caveats(record for run in runs for record in run.passed_over)
    if len(accountings := {run.accounting for run in runs}) > 1:
        first = "left out radios' base power, other traffic, lost tries and profiling, and "
        lines.append(
            "These runs mix two accountings, so do not compare their modelled energy: an earlier release "
            f"{first * (1 in accountings)}charged a task for one core however many it used."
        )
    if any(run.cut_off for run in runs):
        lines.insert(0, CUT_OFF)
    if any(run.simulated for run in runs):
        lines.insert(0, "All times and energy here are simulated. No device ran these frames.")
    elif not any(meter.measured for meter in meters.values()):
        lines.insert(
            0,
            "No energy here was measured. Modelled energy applies each node's power model to measured times.",
        )
    return [*lines, f"Flagged: {'; '.join(flags)}."] if flags else lines


def source_caveats(records: Iterable[OmissionRecord]) -> list[str]:
    """The examples are left out, since they name files and addresses."""
    counts = Counter[str]()
    for record in records:
        counts[_OMISSIONS.get(record.kind, record.kind)] += record.count
    listed = ", ".join(f"{what} ({count})" for what, count in counts.items())
    return [f"The source skipped: {listed}."] if listed else []


def stall_flags(stalls: Mapping[str, int]) -> list[str]:
    return [STALLS.get(kind, kind) + f" ({count} times)" * (count > 1) for kind, count in stalls.items()]


def run_caveats(run: RunSummary) -> list[str]:
    meters = {name: node.meter for name, node in run.nodes.items() if node.meter}
    # A simulated meter flags every sample, and has a caveat of its own.
    flags = [
        f"{name}: {flag}" for name, node in run.nodes.items() for flag in node.flags if flag != "simulated"
    ]
    # A trouble may name a host's address, which is why a report does not quote it.
    flags += [f"{name}: not in use ({node.trouble})" for name, node in run.nodes.items() if node.trouble]
    return caveats([run], meters, [*stall_flags(run.stalls), *flags])
