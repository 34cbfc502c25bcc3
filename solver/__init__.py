"""Problem in, plan out. docs/solver.md describes these names."""

import importlib
from typing import TYPE_CHECKING, Any

from ecomobifog.common.errors import InputError

if TYPE_CHECKING:
    from ecomobifog.solver.evaluation import evaluate, worst_case_time_s
    from ecomobifog.solver.experiments.comparison import compare, sweep
    from ecomobifog.solver.experiments.graph_picture import plot_graph
    from ecomobifog.solver.experiments.plots import plot_comparison, plot_sweep, plot_tracking
    from ecomobifog.solver.experiments.tracking import track
    from ecomobifog.solver.formats.problem_file import load_problem, problem_from_dict
    from ecomobifog.solver.model.plan import Plan
    from ecomobifog.solver.model.problem import Problem
    from ecomobifog.solver.names import STRATEGIES
    from ecomobifog.solver.placement.genetic import Genetic
    from ecomobifog.solver.strategies import solve

__all__ = [
    "STRATEGIES",
    "Genetic",
    "InputError",
    "Plan",
    "Problem",
    "compare",
    "evaluate",
    "load_problem",
    "plot_comparison",
    "plot_graph",
    "plot_sweep",
    "plot_tracking",
    "problem_from_dict",
    "solve",
    "sweep",
    "track",
    "worst_case_time_s",
]

# Imported on first use: a mobile that only names a strategy carries no NumPy.
_MODULES = {
    "experiments.tracking": ("track",),
    "evaluation": ("evaluate", "worst_case_time_s"),
    "experiments.comparison": ("compare", "sweep"),
    "placement.genetic": ("Genetic",),
    "names": ("STRATEGIES",),
    "model.plan": ("Plan",),
    "experiments.plots": ("plot_comparison", "plot_sweep", "plot_tracking"),
    "experiments.graph_picture": ("plot_graph",),
    "model.problem": ("Problem",),
    "formats.problem_file": ("load_problem", "problem_from_dict"),
    "strategies": ("solve",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
