"""The figures of one run: where its tasks ran, one frame, and how it changed over time."""

import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ecomobifog.results.power_log import PowerLog
from ecomobifog.results.reader import FrameRow, Recorded
from ecomobifog.results.samples import Sample, mean_power
from ecomobifog.results.schema.events import ConditionEvent, EventRecord, PlanEvent
from ecomobifog.solver.experiments.graph_picture import graph_figure
from ecomobifog.solver.experiments.plots import COLOURS
from ecomobifog.solver.model.problem import Edge
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.report.canvas import GREY, INK, LINES, MISS_COLOURS, RED, WIDTH_IN, Canvas, short

MOST_POINTS = 1500
MOST_LABELLED_ROWS = 60


def typical_frame(account: Account) -> FrameRow | None:
    """The frame of median time, under the placement that most frames had."""
    plans, outline = account.run.plans(), account.outline
    even = [f for f in outline.frames if f.status == "done" and not f.number % outline.stride]
    done = [f for f in even or outline.frames if f.status == "done" and (f.end_s or 0) > account.start_s]
    placed = [(frame, tuple(plans[frame.plan].placement.values())) for frame in done if frame.plan in plans]
    if not placed:
        return None
    commonest = Counter(placement for _, placement in placed).most_common(1)[0][0]
    frames = sorted((f for f, placement in placed if placement == commonest), key=lambda f: f.time_s or 0)
    return frames[len(frames) // 2]


def graph(canvas: Canvas, name: str, run: Recorded, frame: FrameRow) -> None:
    shape = run.summary.graph
    takers = shape.tasks | shape.sinks
    tasks = [shape.source, *takers]
    where = dict.fromkeys(tasks, run.mobile) | run.plans()[frame.plan or 0].placement
    edges = [Edge(source=given, target=taker, bits=0) for taker, inputs in takers.items() for given in inputs]
    with canvas.saved(name, lambda path: graph_figure(path, tasks, edges, where, canvas.colours)) as drawing:
        # Packed closer, so that the names can still be read at the page's width.
        width_in, height_in = drawing.get_size_inches()
        drawing.set_size_inches(max(0.8 * width_in, WIDTH_IN), 0.8 * height_in)


def timeline(canvas: Canvas, name: str, account: Account, frame: FrameRow) -> None:
    run = account.run
    tasks, sends = (list(run.rows(table, frame.number)) for table in ("tasks", "transfers"))
    bars = sorted(
        [(float(r["start_s"]), float(r["wall_s"]), r["task"], canvas.colours[r["node"]]) for r in tasks]
        + [
            (float(r["start_s"]), float(r["duration_s"]), f"{r['sender']} → {r['receiver']}", GREY)
            for r in sends
        ]
    )
    began_s = frame.start_s or 0
    with canvas.figure(name, 1.2 + 0.22 * min(len(bars), MOST_LABELLED_ROWS)) as drawing:
        axes = drawing.subplots()
        for row, (start_s, took_s, _, colour) in enumerate(bars):
            axes.barh(row, 1e3 * took_s, 0.7, 1e3 * (start_s - began_s), color=colour, ec=colour, lw=0.6)
        labels = [short(label) for _, _, label, _ in bars if len(bars) <= MOST_LABELLED_ROWS]
        axes.set_yticks(range(len(labels)), labels)
        used = {row["node"] for row in tasks}
        keys: list[tuple[Any, str]] = [
            (Patch(color=c), short(n)) for n, c in canvas.colours.items() if n in used
        ]
        keys += [(Patch(color=GREY), "on a link")] * bool(sends)
        took_s, deadline_s = (frame.end_s or 0) - began_s, account.slot.case.deadline_s
        keys.append((axes.axvline(1e3 * took_s, color=INK, lw=1), "result"))
        # A pipeline's deadline bounds the interval between results, and a far one would crush the bars.
        if account.slot.case.scheduling != "pts" and deadline_s < 2.5 * took_s:
            keys.append((axes.axvline(1e3 * deadline_s, color=RED, lw=1), "deadline"))
        axes.set(
            xlabel=f"{'simulated ' * run.summary.simulated}ms from the start of frame {frame.number}",
            xlim=(0, None),
            ylim=(len(bars) - 0.4, -0.6),
        )
        axes.grid(axis="x")
        axes.tick_params(axis="y", length=0)
        drawing.legend(*zip(*keys, strict=True), loc="outside lower center", ncols=7, handlelength=1.2)


def course(canvas: Canvas, name: str, account: Account, power: PowerLog) -> None:
    run, events = account.run, list(account.run.events())
    frames, stream_s = account.outline.frames, run.summary.stream_start_s or 0
    linked = any(isinstance(e, ConditionEvent) or (isinstance(e, PlanEvent) and e.rates) for e in events)
    samples, source = power.samples(run), run.summary.energy_source
    first_s = (run.summary.idle_start_s or stream_s) if samples else stream_s
    with canvas.figure(name, 0.6 + 1.55 * (2 + linked)) as drawing:
        panels = drawing.subplots(2 + linked, sharex=True)
        for node, own in samples.items():
            _plot_power(panels[0], own, node, power.source(node), canvas.colours[node])
        _plot_power(panels[0], _modelled(run, frames, "mobile_energy_j"), run.mobile, source, COLOURS[0])
        if any(frame.energy_j != frame.mobile_energy_j for frame in frames):
            _plot_power(panels[0], _modelled(run, frames, "energy_j"), "all nodes", source, INK)
        panels[0].set_ylabel("Power (W)")
        _plot_times(panels[1], frames, account)
        if linked:
            _plot_rates(panels[2], events, run)
        warmed = account.start_s > (run.summary.first_start_s or 0)
        spans = {"warm-up": (stream_s, account.start_s, "#e6e9ec")} if warmed else {}
        if samples and run.summary.idle_end_s:
            spans["idle"] = (first_s, run.summary.idle_end_s, "#e3f1e9")
        for axes in panels:
            for label, (start_s, end_s, colour) in spans.items():
                axes.axvspan(start_s, end_s, color=colour, lw=0, zorder=0, label=label * (axes is panels[0]))
            _mark_plans(axes, events, labelled=axes is panels[1])
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
            axes.grid(axis="y")
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1.05), fontsize=8.5, labelspacing=0.3)
        last_s = first_s + 1.01 * max(account.end_s - first_s, 1e-3)
        panels[-1].set(xlabel="s from the run's start", xlim=(first_s, last_s))


def _mark_plans(axes: Axes, events: Sequence[EventRecord], labelled: bool) -> None:
    for kind, label, width in (("replan", "new placement", 1.2), ("retune", "new settings", 0.3)):
        if times_s := [event.time_s for event in events if event.kind == kind]:
            along = axes.get_xaxis_transform()
            axes.vlines(times_s, 0, 1, transform=along, color="#6b4fa0", lw=width, label=label * labelled)


def _modelled(run: Recorded, frames: Sequence[FrameRow], field: str) -> list[Sample]:
    """Each finished frame's energy, spread over the time since the frame before.

    A pipeline's results come in bursts, which would show as spikes, so those share one stretch.
    """
    samples, reached_s = [], run.summary.first_start_s or 0
    shortest_s, held_j = statistics.median([frame.time_s for frame in frames if frame.time_s] or [0]) / 2, 0.0
    for frame in frames:
        energy_j = getattr(frame, field)
        if frame.end_s and frame.end_s > reached_s + shortest_s:
            samples.append(Sample(reached_s, frame.end_s, None if energy_j is None else held_j + energy_j))
            reached_s, held_j = frame.end_s, 0.0
        else:
            held_j += energy_j or 0
    return samples


def _plot_power(axes: Axes, samples: Sequence[Sample], name: str, source: str, colour: str) -> None:
    """Many samples are averaged into fewer steps. A gap stays a gap."""
    size = len(samples) // MOST_POINTS + 1
    times_s, watts = [], []
    for group in (samples[first : first + size] for first in range(0, len(samples), size)):
        mean_w = mean_power(group)[0]
        times_s += [group[0].start_s, group[-1].end_s]
        watts += [math.nan if mean_w is None else mean_w] * 2
    axes.plot(times_s, watts, LINES[source], color=colour, lw=1.2, label=f"{short(name)}, {source}")


def _plot_times(axes: Axes, frames: Sequence[FrameRow], account: Account) -> None:
    dots: dict[str, Any] = {"ls": "", "marker": "o", "ms": 3, "rasterized": len(frames) > MOST_POINTS}
    timed = [frame for frame in frames if frame.time_s is not None]
    how = "simulated" if account.run.summary.simulated else "measured"
    for late, label, colour in (
        (False, f"{how}, on time", COLOURS[0]),
        (True, f"{how}, late", MISS_COLOURS["late"]),
    ):
        if points := [(frame.end_s, frame.time_s) for frame in timed if frame.late == late]:
            axes.plot(*zip(*points, strict=True), color=colour, label=label, **dots)
    if points := [(frame.end_s, frame.predicted_s) for frame in timed if frame.predicted_s]:
        axes.plot(*zip(*points, strict=True), "--", drawstyle="steps-pre", color=INK, lw=1, label="predicted")
    axes.axhline(account.slot.case.deadline_s, color=RED, lw=1, label="deadline")
    # A dropped frame has no time of its own, so it is marked where the frame before it ended.
    ends_s = list(itertools.accumulate((frame.end_s or 0 for frame in frames), max))
    for status, marker in (("dropped", "|"), ("failed", "x")):
        if times_s := sorted({end_s for f, end_s in zip(frames, ends_s, strict=True) if f.status == status}):
            style: dict[str, Any] = dots | {
                "marker": marker,
                "ms": 6,
                "transform": axes.get_xaxis_transform(),
            }
            axes.plot(times_s, [0.06] * len(times_s), color=MISS_COLOURS[status], label=status, **style)
    axes.set_ylabel(f"{account.run.summary.time_name} (s)")


def _plot_rates(axes: Axes, events: Sequence[EventRecord], run: Recorded) -> None:
    """The rate that each plan set on the mobile's links, and what the script allowed."""
    plans = [plan for plan in run.plans().values() if not plan.is_backup]
    hops = dict.fromkeys(
        (r.sender, r.receiver) for plan in plans for r in plan.rates if run.mobile in (r.sender, r.receiver)
    )
    colours = itertools.cycle(COLOURS)
    steps: dict[str, Any] = {"drawstyle": "steps-post", "lw": 1.3}
    for hop in hops:
        rates = [{(r.sender, r.receiver): r.applied_bps for r in plan.rates}.get(hop) for plan in plans]
        points = [(plan.time_s, (rate or math.nan) / 1e6) for plan, rate in zip(plans, rates, strict=True)]
        label = " → ".join(map(short, hop))
        axes.plot(
            *zip(*points, (run.end_s, points[-1][1]), strict=True), color=next(colours), label=label, **steps
        )
    scripts = defaultdict(list)
    for event in events:
        if isinstance(event, ConditionEvent):
            scripts[event.node].append(event)
    for node, script in scripts.items():
        times_s = [*(event.time_s for event in script), run.end_s]
        caps = [(event.rate_bps or math.nan) / 1e6 for event in script]
        if not all(map(math.isnan, caps)):
            axes.plot(times_s, [*caps, caps[-1]], color=GREY, label=f"{short(node)}: scripted limit", **steps)
        outages = [
            (a, b - a)
            for (a, b), e in zip(itertools.pairwise(times_s), script, strict=True)
            if e.state != "on"
        ]
        if outages:
            along, label = axes.get_xaxis_transform(), f"{short(node)}: cut off"
            axes.broken_barh(outages, (0, 1), transform=along, color=RED, alpha=0.12, lw=0, label=label)
    axes.set_ylabel("Rate (Mbit/s)")
