"""Charts of the experiments' rows. The file's suffix chooses the format."""

import contextlib
import itertools
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ecomobifog.common.errors import InputError
from ecomobifog.common.units import format_quantity
from ecomobifog.solver.model.plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Destination = str | os.PathLike[str]
Rows = Sequence[Mapping[str, Any]]

FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442")
_ENERGY = "Modelled energy per frame (J)"
_AXES = {
    "deadline_s": "Deadline (s)",
    "ccr": "Computing-to-communication ratio",
    "wifi_availability": "WiFi availability",
    "population": "Population size PS",
}
_PANELS = {
    "energy_j": "Total",
    "network_j": "Network",
    "mobile_j": "The mobile's computing and network",
    "all_tiers_j": "All tiers",
}
_REFERENCE: Any = {"color": "black", "ls": "--", "lw": 1, "zorder": 10}
# A mean's label goes inside its bar, where it cannot be taken for the whisker's.
_INSIDE: Any = {"label_type": "center", "bbox": {"fc": "white", "lw": 0, "pad": 1}, "zorder": 11}
_STYLE: Any = {
    "text.parse_math": False,  # a "$" in a user's name is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 150,
}


def check_plot(path: Destination) -> None:
    if Path(path).suffix.lower().removeprefix(".") not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("a plot needs matplotlib; run: pip install '.[plot]' in the checkout") from None


@contextlib.contextmanager
def figure(path: Destination, width_in: float, height_in: float) -> Iterator["Figure"]:
    check_plot(path)
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing = Figure(figsize=(width_in, height_in), layout="constrained")
        yield drawing
        drawing.savefig(Path(path))


def plot_comparison(plans: Sequence[Plan], path: Destination) -> None:
    """A bar for each strategy, split into computing and network, idle and dynamic."""
    with figure(path, 8, 1.5 + 0.45 * len(plans)) as drawing:
        axes, left = drawing.subplots(), [0.0] * len(plans)
        parts = itertools.product(("Computing", "Network"), enumerate(("idle", "dynamic")))
        for (what, (part, kind)), colour in zip(parts, (COLOURS[i] for i in (4, 0, 1, 5)), strict=True):
            splits = [plan.energy_by_node if what == "Computing" else plan.energy_by_link for plan in plans]
            widths = [sum(energy[part] for energy in split.values()) for split in splits]
            axes.barh(range(len(plans)), widths, left=left, color=colour, label=f"{what}, {kind}")
            left = [a + b for a, b in zip(left, widths, strict=True)]
        for row, plan in enumerate(plans):
            text = format_quantity(plan.energy_j, "J") if plan.feasible else "no feasible plan"
            axes.text(left[row], row, f" {text}", va="center")
        axes.set_yticks(range(len(plans)), [plan.strategy for plan in plans])
        axes.set(xlabel=_ENERGY, xlim=(0, 1.12 * max(left) or 1))
        axes.invert_yaxis()
        drawing.legend(loc="outside upper center", ncols=4)


def plot_sweep(rows: Rows, path: Destination) -> None:
    """The rows of `sweep`. A point is hollow where only some of its cases are feasible."""
    column, keys = next(name for name in _AXES if name in rows[0]), ("energy_j", "network_j")
    with figure(path, 10, 4.2) as drawing:
        panels = drawing.subplots(1, 2, sharex=True)
        for i, (strategy, own) in enumerate(_series(rows, "{strategy}").items()):
            own.sort(key=lambda row: row[column])
            style: dict[str, Any] = {
                "color": COLOURS[i % len(COLOURS)],
                "marker": "osD^vPX"[i % 7],
                "zorder": 9 - i,
            }
            partial = [row for row in own if 0 < row["feasible_share"] < 1]
            for axes, key in zip(panels, keys, strict=True):
                axes.plot(_column(own, column), _column(own, key), label=strategy, **style)
                axes.plot(_column(partial, column), _column(partial, key), ls="", mfc="white", **style)
        values = sorted({row[column] for row in rows})
        for axes, key in zip(panels, keys, strict=True):
            if column != "wifi_availability":
                axes.set_xscale("log")
            shown = values[:: 1 + len(values) // 11]
            axes.set_xticks(shown, [f"{value:.3g}" for value in shown])
            axes.minorticks_off()
            axes.set(xlabel=_AXES[column], ylabel=_ENERGY, title=_PANELS[key])
            axes.set_ylim(-0.03 * axes.get_ylim()[1])
            axes.grid(alpha=0.25)
        _legend(drawing, rows, "Hollow")


def plot_bars(rows: Rows, path: Destination, label: str, keys: Sequence[str]) -> None:
    """A panel for each key, a group of bars for each value of the first column, and a bar for each `label`.

    Bars by population have whiskers from the best run to the worst.
    """
    column, series = next(iter(rows[0])), _series(rows, label)
    values, has_runs = list(dict.fromkeys(_column(rows, column))), column == "population"
    with figure(path, 10, 1.6 + 2.6 * len(keys)) as drawing:
        for axes, key in zip(drawing.subplots(len(keys), squeeze=False).flat, keys, strict=True):
            for i, (name, own) in enumerate(series.items()):
                width, heights = 0.85 / len(series), np.array(_column(own, key))
                places = np.arange(len(values)) + (i - (len(series) - 1) / 2) * width
                ends = [_column(own, "least_j"), _column(own, "most_j")] if has_runs else None
                spread = ends and np.nan_to_num(abs(ends - heights))
                colour = COLOURS[i % len(COLOURS)]
                bars = axes.bar(places, np.nan_to_num(heights), width, yerr=spread, label=name, color=colour)
                texts = ["no\nplan" if np.isnan(height) else f"{height:.3g}" for height in heights]
                axes.bar_label(bars, texts, size=8, **(_INSIDE if has_runs else {}))
                for bar, row in zip(bars, own, strict=True):
                    bar.set_hatch("//" * (0 < row["feasible_share"] < 1))
            axes.set_xticks(range(len(values)), [f"{value:.3g}" for value in values])
            axes.set(xlabel=_AXES[column], ylabel=_ENERGY, title=_PANELS.get(key), ymargin=0.1)
            if key == "over_exact":
                axes.set_ylabel("Modelled energy over the exact strategy's")
                axes.axhline(1, label="exact", **_REFERENCE)
            elif has_runs and rows[0]["exact_j"]:
                axes.axhline(rows[0]["exact_j"], label="exact", **_REFERENCE)
        _legend(drawing, rows, "Hatched")


def plot_tracking(rows: Rows, path: Destination) -> None:
    """The rows of `track`: energy against each phase's optimum, time against the deadline, and λ."""
    series = _series(rows, "Clipping factor {clipping:g}" if "clipping" in rows[0] else "Iterates")
    first = next(iter(series.values()))
    labels = {
        "energy_j": "Modelled energy (J)",
        "network_j": "Its network part (J)",
        "time_s": "Frame time (s)",
        "multiplier_j": "Multiplier λ (J)",
    }
    with figure(path, 10, 8.5) as drawing:
        energy, network, time, multiplier = drawing.subplots(4, sharex=True, height_ratios=(3, 2, 2, 2))
        iterations = _column(first, "iteration")
        starts = {row["phase"]: row["iteration"] for row in reversed(first)}
        for axes, (key, label) in zip(drawing.axes, labels.items(), strict=True):
            for i, (name, own) in enumerate(series.items()):
                axes.plot(iterations, _column(own, key), color=COLOURS[i], label=name, lw=1.4, zorder=9 - i)
            for start in starts.values():
                axes.axvline(start, color="0.85", lw=0.8, zorder=0)
            axes.set_ylabel(label)
        energy.plot(iterations, _column(first, "optimum_j"), label="Optimum, and deadline", **_REFERENCE)
        time.plot(iterations, _column(first, "allowed_s"), **_REFERENCE)
        for phase, start in starts.items():
            energy.text(start, 1.02, f" {phase}", transform=energy.get_xaxis_transform())
        # The first iterates, at full speed, would flatten the rest.
        top_j = 2 * max(row["optimum_j"] or 0 for row in rows)
        energy.set_ylim(0, top_j or None)
        network.set_ylim(0, min(top_j, network.get_ylim()[1]) or None)
        multiplier.set_xlabel("Iteration")
        drawing.legend(*energy.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _column(rows: Rows, key: str) -> list[float]:
    return [math.nan if row[key] is None else row[key] for row in rows]


def _series(rows: Rows, label: str) -> dict[str, list[Mapping[str, Any]]]:
    """The rows by their label, which is a format string over their columns."""
    series = defaultdict(list)
    for row in rows:
        series[label.format_map(row)].append(row)
    return series


def _legend(drawing: "Figure", rows: Rows, mark: str) -> None:
    partial = any(0 < row["feasible_share"] < 1 for row in rows)
    note = f"{mark}: the mean over the feasible cases only" if partial else None
    drawing.legend(
        *drawing.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, title=note
    )
