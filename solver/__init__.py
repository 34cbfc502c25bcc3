"""Problem in, plan out. docs/solver.md describes these names."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecomobifog.solver.adaptive import track
    from ecomobifog.solver.document import InputError
    from ecomobifog.solver.evaluation import evaluate
    from ecomobifog.solver.experiments import compare, sweep
    from ecomobifog.solver.feasibility import worst_case_time_s
    from ecomobifog.solver.genetic import Genetic
    from ecomobifog.solver.graph_picture import plot_graph
    from ecomobifog.solver.names import STRATEGIES
    from ecomobifog.solver.plan import Plan
    from ecomobifog.solver.plots import plot_comparison, plot_sweep, plot_tracking
    from ecomobifog.solver.problem import Problem
    from ecomobifog.solver.problem_file import load_problem, problem_from_dict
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

# Imported on first use: an idle agent reads its testbed file through this package, and carries no NumPy.
_MODULES = {
    "adaptive": ("track",),
    "document": ("InputError",),
    "evaluation": ("evaluate",),
    "experiments": ("compare", "sweep"),
    "feasibility": ("worst_case_time_s",),
    "genetic": ("Genetic",),
    "names": ("STRATEGIES",),
    "plan": ("Plan",),
    "plots": ("plot_comparison", "plot_sweep", "plot_tracking"),
    "graph_picture": ("plot_graph",),
    "problem": ("Problem",),
    "problem_file": ("load_problem", "problem_from_dict"),
    "strategies": ("solve",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
