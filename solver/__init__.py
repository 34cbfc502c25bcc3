"""Problem in, plan out. docs/solver.md describes these names."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecomobifog.solver.document import InputError
    from ecomobifog.solver.evaluation import evaluate
    from ecomobifog.solver.genetic import Genetic
    from ecomobifog.solver.names import STRATEGIES
    from ecomobifog.solver.plan import Plan
    from ecomobifog.solver.problem import Problem
    from ecomobifog.solver.problem_file import load_problem, problem_from_dict
    from ecomobifog.solver.strategies import solve

__all__ = [
    "STRATEGIES",
    "Genetic",
    "InputError",
    "Plan",
    "Problem",
    "evaluate",
    "load_problem",
    "problem_from_dict",
    "solve",
]

# Imported on first use: an idle agent reads its testbed file through this package, and carries no NumPy.
_MODULES = {
    "STRATEGIES": "names",
    "Genetic": "genetic",
    "InputError": "document",
    "Plan": "plan",
    "Problem": "problem",
    "evaluate": "evaluation",
    "load_problem": "problem_file",
    "problem_from_dict": "problem_file",
    "solve": "strategies",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
