"""The figures that compare strategies. Each has the missed frames beside its energy."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecomobifog.results.accounts import SHARE, WHOLE_HOST, Basis
from ecomobifog.solver.experiments.plots import COLOURS
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.results import Results
from ecomobifog.trial.report.canvas import BARS, GREY, INK, MISS_COLOURS, WIDTH_IN, Canvas, short
from ecomobifog.trial.report.comparison import PARTS, Cell, Comparison, Metric, Part
from ecomobifog.trial.report.intervals import Estimate

_MARKERS = "osD^vPX*"


def energy(canvas: Canvas, name: str, comparison: Comparison) -> None:
    """A row of panels for each meter, and one for the model of all nodes."""
    cells, every = comparison.cells, [*comparison.leading, *comparison.others]
    whole = max((m for m in every if m.basis == SHARE), key=lambda measure: len(measure.nodes))
    measures = [m for m in every if m == whole or (m.basis != SHARE and len(m.nodes) == 1)]
    with canvas.figure(name, 0.4 + len(measures) * (0.95 + 0.36 * len(cells))) as drawing:
        for measure, (*panels, missed) in zip(measures, _grid(drawing, len(measures), cells), strict=True):
            for axes, (part, words) in zip(panels, PARTS.items(), strict=True):
                axes.set_title(f"{measure.source.capitalize()}, {short(measure.title)}: {words}")
                axes.set_xlabel("J per finished frame")
                for row, cell in enumerate(cells):
                    _stack(axes, row, cell, measure, part, canvas)
                axes.margins(x=0.16)
                axes.locator_params(axis="x", nbins=6)
            _misses(missed, cells)
        keys = {short(node): Patch(color=colour) for node, colour in canvas.colours.items()}
        _legend(drawing, keys, cells)


def savings(canvas: Canvas, name: str, comparison: Comparison) -> None:
    cells, measures = comparison.cells, comparison.leading
    with canvas.figure(name, 1.3 + len(cells) * (0.14 + 0.16 * len(measures))) as drawing:
        ((*panels, missed),) = _grid(drawing, 1, cells)
        keys = {}
        for place, (measure, marker) in enumerate(zip(measures, itertools.cycle(_MARKERS))):
            colour = canvas.colours[measure.nodes[0]] if len(measure.nodes) == 1 else INK
            face = {"measured": colour, "modelled": "white", "simulated": "#cfd4d9"}[measure.source]
            style: dict[str, Any] = {"marker": marker, "color": colour, "mfc": face, "ls": "", "mew": 1.4}
            keys[f"{short(measure.title)}, {measure.source}"] = Line2D([], [], **style)
            for (axes, part), (row, cell) in itertools.product(
                zip(panels, PARTS, strict=True), enumerate(cells)
            ):
                if saving := cell.saving(measure, part):
                    y = row + 0.7 * ((place + 0.5) / len(measures) - 0.5)
                    _whisker(axes, y, saving, colour, scale=100)
                    axes.plot(100 * saving.value, y, **style)
        for axes, words in zip(panels, PARTS.values(), strict=True):
            axes.set(title=f"Saving over the stock device: {words}", xlabel="% of its energy")
            axes.axvline(0, color=INK, lw=0.8)
            axes.set_xlim(right=min(max(axes.get_xlim()[1], 5), 104))
            for row in range(0, len(cells), 2):
                axes.axhspan(row - 0.5, row + 0.5, color="#f3f5f7", lw=0, zorder=0)
            axes.text(
                0.5,
                0,
                "the reference",
                backgroundcolor="#f3f5f7",
                ha="center",
                va="center",
                color=GREY,
                transform=axes.get_yaxis_transform(),
            )
        _misses(missed, cells)
        _legend(drawing, keys, cells)


def trade_off(canvas: Canvas, name: str, comparisons: Sequence[Comparison]) -> None:
    """Energy against agreement. The rows of missed frames beside it are also its legend."""
    measure, cells = comparisons[0].leading[0], [cell for each in comparisons for cell in each.cells]
    strategies = dict(zip(dict.fromkeys(cell.strategy for cell in cells), itertools.cycle(_MARKERS)))
    with canvas.figure(name, max(3.8, 1.2 + 0.26 * len(cells))) as drawing:
        axes, missed = drawing.subplots(1, 2, width_ratios=(3, 1))
        labels: list[str] = []
        for each, colour in zip(comparisons, itertools.cycle(COLOURS)):
            if each.case.quality:
                axes.axvline(each.case.quality, color=colour, lw=0.8, ls="--")
            for cell in each.cells:
                face = colour if measure.source == "measured" else "white"
                style: dict[str, Any] = {"marker": strategies[cell.strategy], "color": colour, "mfc": face}
                missed.plot(-12, len(labels), clip_on=False, mew=1.4, **style)
                labels.append(", ".join(filter(None, (short(cell.strategy), each.case.setting))))
                if not (joules := cell.energy(measure, "gross_j")):
                    labels[-1] += " (energy unknown)"
                elif share := cell.agreement:
                    _whisker(axes, joules.value, share, colour)
                    if joules.low is not None and joules.high is not None:
                        axes.plot([share.value] * 2, [joules.low, joules.high], "_-", color=colour, lw=1.2)
                    axes.plot(share.value, joules.value, mew=1.4, zorder=3, **style)
                else:
                    axes.axhline(joules.value, color=colour, ls=":", lw=1.4)
                    labels[-1] += " (dotted)"
        axes.set_title(f"{measure.source.capitalize()}, {short(measure.title)}: gross")
        axes.set(xlabel="Agreement with the best setting", ylabel="J per finished frame")
        low = min(axes.get_xlim()[0], 0.95) if any(cell.agreement for cell in cells) else 0
        axes.set(xlim=(low, 1 + (1 - low) / 25), ylim=(0, 1.08 * axes.get_ylim()[1]))
        axes.grid()
        _misses(missed, cells)
        missed.set_yticks(range(len(cells)), labels)
        missed.set_ylim(len(cells) - 0.5, -0.5)
        missed.tick_params(axis="y", length=0, pad=20)
        _legend(drawing, {"a floor": Line2D([], [], color=GREY, lw=0.8, ls="--")}, cells)


def predictions(canvas: Canvas, name: str, results: Results) -> None:
    """A point for each run: its frame time, and each meter against the model of that whole host."""
    sources = {node: meter.source for node, meter in results.power.meters.items() if meter.scope == "host"}

    def host_j(each: Account, node: str) -> tuple[float | None, ...]:
        return tuple(
            each.total(basis, [node]).gross_j for basis in (WHOLE_HOST, Basis(sources[node], "host"))
        )

    times: list[tuple[float | None, ...]] = [
        (each.predicted_time_s, each.median_time_s) for each in results.accounts
    ]
    observed = "simulated (s)" if results.simulated else "measured (s)"
    panels = [("Median frame time", "predicted (s)", observed, times)] + [
        (
            f"{short(node)}, the whole host",
            "modelled (J per frame)",
            f"{source} (J per frame)",
            [host_j(each, node) for each in results.accounts],
        )
        for node, source in sources.items()
    ]
    rows, columns = (len(panels) + 2) // 3, min(len(panels), 3)
    with canvas.figure(name, 0.4 + 3.2 * rows, max(WIDTH_IN * columns / 3, 5)) as drawing:
        styles: dict[str, dict[str, Any]] = {
            strategy: {"color": colour, "marker": marker, "ls": "", "alpha": 0.8}
            for strategy, colour, marker in zip(
                results.strategies(), itertools.cycle(COLOURS), itertools.cycle(_MARKERS)
            )
        }
        shown = {}
        for place, (title, across, up, points) in enumerate(panels, 1):
            axes, top = drawing.add_subplot(rows, columns, place), 0.0
            for each, (x, y) in zip(results.accounts, points, strict=True):
                if x is not None and y is not None:
                    shown[each.slot.strategy] = axes.plot(x, y, **styles[each.slot.strategy])[0]
                    top = max(top, 1.1 * x, 1.1 * y)
            shown["equal"] = axes.axline((0, 0), slope=1, color=GREY, lw=0.8, zorder=0)
            axes.set(title=title, xlabel=across, ylabel=up, xlim=(0, top or 1), ylim=(0, top or 1))
            axes.grid()
        labels = [label for label in [*styles, "equal"] if label in shown]
        drawing.legend(
            [shown[label] for label in labels], labels, loc="outside lower center", ncols=3 * columns
        )


def _grid(drawing: Figure, rows: int, cells: Sequence[Cell]) -> list[list[Axes]]:
    grid = [
        list(row) for row in drawing.subplots(rows, 3, width_ratios=(3, 3, 2), sharey=True, squeeze=False)
    ]
    drawing.set_layout_engine("constrained", hspace=0.08, wspace=0.04)
    grid[0][0].set_yticks(range(len(cells)), [cell.strategy for cell in cells])
    grid[0][0].set_ylim(len(cells) - 0.5, -0.5)
    for axes in itertools.chain(*grid):
        axes.grid(axis="x")
        axes.tick_params(axis="y", length=0)
    return grid


def _stack(axes: Axes, row: int, cell: Cell, measure: Metric, part: Part, canvas: Canvas) -> None:
    if (total := cell.energy(measure, part)) is None:
        words = "a run finished no frame" if cell.empty_runs else "unknown"
        axes.text(0.02, row, words, va="center", color=GREY, transform=axes.get_yaxis_transform())
        return
    left_j = 0.0
    for node in measure.nodes:
        if (own := cell.energy(measure._replace(nodes=(node,)), part)) and own.value:
            axes.barh(row, own.value, 0.62, left_j, color=canvas.colours[node], **BARS[measure.source])
            left_j += own.value
    _whisker(axes, row, total, INK)
    end_j = max(total.high or total.value, 0)
    axes.annotate(
        f"{total.value:#.3g}".rstrip(".").replace("-", "−"),
        (end_j, row),
        (5, 0),
        textcoords="offset points",
        va="center",
    )


def _whisker(axes: Axes, y: float, estimate: Estimate, colour: str, scale: float = 1) -> None:
    if estimate.low is not None and estimate.high is not None:
        axes.plot([scale * estimate.low, scale * estimate.high], [y, y], "|-", color=colour, lw=1.2, ms=6)


def _misses(axes: Axes, cells: Sequence[Cell]) -> None:
    for row, cell in enumerate(cells):
        left, total = 0.0, cell.counts["in"] or 1
        for kind, colour in MISS_COLOURS.items():
            axes.barh(row, 100 * cell.counts[kind] / total, 0.62, left, color=colour)
            left += 100 * cell.counts[kind] / total
        words = f"{cell.missed}/{cell.counts['in']}"
        axes.annotate(words, (left, row), (5, 0), textcoords="offset points", va="center")
    axes.set(title="Frames missed", xlabel="% of frames", xlim=(0, 140), xticks=(0, 50, 100))
    axes.spines["bottom"].set_bounds(0, 100)


def _legend(drawing: Figure, keys: dict[str, Any], cells: Sequence[Cell]) -> None:
    kinds = [kind for kind in MISS_COLOURS if any(cell.counts[kind] for cell in cells)]
    entries = [*keys.items(), *((kind, Patch(color=MISS_COLOURS[kind])) for kind in kinds)]
    handles, labels = [handle for _, handle in entries], [label for label, _ in entries]
    columns = min(len(entries), max(3, 130 // (4 + max(map(len, labels)))))
    drawing.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=1.2)
