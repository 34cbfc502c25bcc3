"""What the report's figures share: their files, their colours, and the look of each source of energy."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ecomobifog.solver.experiments.graph_picture import NODE_COLOURS
from ecomobifog.solver.experiments.plots import figure

WIDTH_IN = 10
INK, GREY, RED = "#1b2229", "#77828c", "#b3261e"
MISS_COLOURS = {"late": "#e0776b", "dropped": RED, "failed": "#4a0d09"}
# Only what a meter measured is solid. The difference survives a black and white print.
BARS: dict[str, dict[str, Any]] = {
    "measured": {},
    "modelled": {"hatch": "////", "edgecolor": "white", "linewidth": 0},
    "simulated": {"hatch": "...", "edgecolor": "white", "linewidth": 0},
}
LINES = {"measured": "-", "modelled": "--", "simulated": ":"}
_STYLE: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ec",
    "hatch.linewidth": 0.8,
    # Text stays text, in fonts that journals accept, and the same records give the same files.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "ecomobifog",
}


def short(name: str) -> str:
    """A name as a label. Without the thin space, matplotlib would leave "_fog" out of a legend."""
    return "\u2009" * name.startswith("_") + (name if len(name) <= 28 else f"{name[:27]}…")


class Canvas:
    def __init__(self, folder: Path, nodes: Iterable[str], pdf: bool) -> None:
        self.colours = dict(zip(nodes, itertools.cycle(NODE_COLOURS)))
        self._folder, self._pdf = folder, pdf
        folder.mkdir(exist_ok=True)

    def path(self, name: str) -> Path:
        return self._folder / f"{name}.svg"

    def figure(
        self, name: str, height_in: float, width_in: float = WIDTH_IN
    ) -> AbstractContextManager[Figure]:
        return self.saved(name, lambda path: figure(path, width_in, height_in))

    @contextlib.contextmanager
    def saved(self, name: str, opener: Callable[[Path], AbstractContextManager[Figure]]) -> Iterator[Figure]:
        """`opener` makes the figure, and writes it to the path that it is given."""
        path = self.path(name)
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), opener(path) as drawing:
            warnings.filterwarnings("ignore", "constrained_layout not applied")
            yield drawing
            if self._pdf:
                drawing.savefig(path.with_suffix(".pdf"))
