"""A recorded run's energy per finished frame, modelled and metered, over its energy window."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ecomobifog.results.energy import CPU_PARTS, HELD_CLOCK
from ecomobifog.results.power_log import PowerLog
from ecomobifog.results.reader import FrameRow, Recorded
from ecomobifog.results.samples import SEAM_S, Sample, energy_between, known_until_s, mean_power, overlapping
from ecomobifog.results.schema.nodes import MeterRecord
from ecomobifog.results.window import ENDED_EARLY, EnergyWindow

# A sample at either edge is split pro rata, so with 20 at most a tenth of the window rests on a guess.
LEAST_SAMPLES, LEAST_IDLE_SAMPLES = 20, 3


class Basis(NamedTuple):
    """Where a figure came from, and what it covers."""

    source: str  # modelled, measured or simulated
    scope: str  # "share" is what the objective charges this stream; "host" is what a meter sees


SHARE, WHOLE_HOST = Basis("modelled", "share"), Basis("modelled", "host")


class FrameEnergy(NamedTuple):
    """Per finished frame. None is unknown."""

    gross_j: float | None
    above_idle_j: float | None
    idle_w: float | None = None


class Flag(NamedTuple):
    """Something that may have spoilt a run's figures."""

    node: str  # "" for the run as a whole
    text: str

    def __str__(self) -> str:
        return f"{self.node}: {self.text}" if self.node else self.text


def add_frame(window: EnergyWindow, frame: FrameRow) -> None:
    """All of a run's, in order."""
    window.add(frame.number, done := frame.status == "done", frame.start_s, frame.end_s)
    if frame.number >= window.first_frame:
        window.sums.failed += frame.status == "failed"
        window.sums.charged_s += (done and frame.charged_s) or 0
        window.sums.agent_j += frame.agent_j or 0


def account_energy(
    run: Recorded, window: EnergyWindow, power: PowerLog
) -> tuple[dict[tuple[str, Basis], FrameEnergy], list[Flag]]:
    """With the meters' flags."""
    energy, flags = dict(_modelled(run, window)), []
    for node, samples in power.samples(run).items():
        meter = power.meters[node]
        energy[node, Basis(meter.source, meter.scope)], problems = _metered(run, samples, meter, window)
        flags += [Flag(node, problem) for problem in problems]
    return energy, flags


def _modelled(run: Recorded, window: EnergyWindow) -> Iterator[tuple[tuple[str, Basis], FrameEnergy]]:
    done, first_frame, frames = window.finished, window.first_frame, window.sums
    window_s = window.bounds_s()[1] - window.bounds_s()[0]
    if not done:
        yield from (((node, SHARE), FrameEnergy(None, None)) for node in run.nodes)
        return
    by_part_j: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0.0, 0.0])
    idle_j: dict[tuple[str, bool], float] = defaultdict(float)  # by node, and whether it is for a link
    dynamic_j: dict[tuple[str, bool], float] = defaultdict(float)
    for frame, node, part, idle, dynamic in run.columns(
        "energy", "frame node part idle_modelled_j dynamic_modelled_j"
    ):
        if not first_frame or int(frame) >= first_frame:
            first_frame, sums_j = 0, by_part_j[node, part]  # The rows are in order.
            sums_j[0] += float(idle)
            sums_j[1] += float(dynamic)
    for (node, part), sums_j in by_part_j.items():
        idle_j[run.name(node), part not in CPU_PARTS] += sums_j[0]
        dynamic_j[run.name(node), part not in CPU_PARTS] += sums_j[1]
    idle_scale = work_scale = 1 / done
    if run.summary.accounting == 1:
        # Such records hold finished frames alone. So idle power is stretched over the whole window, and a
        # failed frame is charged the work of a mean finished one: failing must not look cheap.
        idle_scale = (window_s / frames.charged_s if frames.charged_s else 1) / done
        work_scale = (done + frames.failed) / done**2
    agent_j = frames.agent_j / done
    held_j = {
        run.name(node): sums_j[0] / done for (node, part), sums_j in by_part_j.items() if part == HELD_CLOCK
    }
    for node, record in run.nodes.items():
        cpu_j = dynamic_j[node, False] * work_scale
        # An interface that is kept up for the stream draws more than the idle device does.
        links_j = dynamic_j[node, True] * work_scale + idle_j[node, True] * idle_scale
        gross_j = cpu_j + links_j + idle_j[node, False] * idle_scale
        yield (node, SHARE), FrameEnergy(gross_j, cpu_j + links_j + held_j.get(node, 0))
        if record.power:
            # A server's end of a link is an access point or a router, which its meter does not see.
            above_j, idle_w = cpu_j + (links_j + agent_j) * (node == run.mobile), record.power.idle_w
            above_j += held_j.get(node, 0) * (record.containers or 1)
            yield (node, WHOLE_HOST), FrameEnergy(above_j + idle_w * window_s / done, above_j, idle_w)


def _metered(
    run: Recorded, samples: Sequence[Sample], meter: MeterRecord, window: EnergyWindow
) -> tuple[FrameEnergy, list[str]]:
    def too_short(from_s: float, to_s: float, found: int, least: int) -> bool:
        # A coarse counter gives fewer samples than its resolution promises. A gap has its own flag.
        few = found < least and energy_between(samples, from_s, to_s) is not None
        return few or to_s - from_s < least * meter.resolution_s

    (start_s, end_s), done = window.bounds_s(), window.finished
    flags, idle_w, reach_s = [], None, known_until_s(samples, end_s)
    may_end_early = run.summary.cut_off or window.is_nearly_over(reach_s, meter.resolution_s)
    if reach_s < end_s - SEAM_S and may_end_early and (covered := window.until(reach_s)):
        (end_s, done), flags = covered, [ENDED_EARLY]
    used, total_j = overlapping(samples, start_s, end_s), energy_between(samples, start_s, end_s)
    said = {sample.flags for sample in used}
    if total_j is None:
        flags.append("meter gap")
    if too_short(start_s, end_s, len(used), LEAST_SAMPLES):
        flags.append("too short for its meter")
    first_s, last_s = run.summary.idle_start_s, run.summary.idle_end_s
    if first_s is not None and last_s is not None:
        # A sample across either edge holds some of the loading before, or of the profiling after.
        quiet = [
            sample
            for sample in overlapping(samples, first_s, last_s)
            if first_s <= sample.start_s and sample.end_s <= last_s
        ]
        idle_w, covered_s = mean_power(quiet)
        said |= {sample.flags for sample in quiet}
        if too_short(first_s, last_s, len(quiet), LEAST_IDLE_SAMPLES):
            flags.append("idle too short for its meter")
        elif covered_s < (last_s - first_s) / 4:
            flags.append("meter gap while idle")
    flags += sorted({flag for words in said for flag in words.split(",")} - {"", "simulated"})
    if total_j is None or not done:
        return FrameEnergy(None, None, idle_w), flags
    above_j = None if idle_w is None else (total_j - idle_w * (end_s - start_s)) / done
    return FrameEnergy(total_j / done, above_j, idle_w), flags
