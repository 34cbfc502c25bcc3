"""The solving service. It runs in a process of its own, so that a search never delays a frame."""

import sys

from ecomobifog import solver
from ecomobifog.agent.process.child import serve
from ecomobifog.agent.protocol.requests import SolveRequest
from ecomobifog.agent.protocol.wire import Fields, Message
from ecomobifog.common.errors import InputError

BUDGET_S = 0.25


def warm_up() -> None:
    """Load the solver before a lost server makes it urgent."""
    for name in ("problem_from_dict", "solve", "evaluate"):
        getattr(solver, name)


def solve_request(asked: SolveRequest, budget_s: float = BUDGET_S) -> Fields:
    """`Solved`, as plain data: the agent checks it, so that this process can do without cattrs."""
    problem = solver.problem_from_dict(asked.problem)
    best = kept = None
    if asked.search:
        best = solver.solve(problem, asked.strategy, budget_s=budget_s, seed=asked.seed).to_dict()
    if asked.keep and asked.strategy == "genetic-full-speed":
        kept = solver.evaluate(problem, asked.keep).to_dict()
    elif asked.keep:
        kept = solver.solve(problem, placement=asked.keep, budget_s=budget_s).to_dict()
    return {"best": best, "kept": kept}


def _answer(request: Message) -> Message:
    try:
        return Message(
            "solved", solve_request(SolveRequest(**request.fields)) if request.kind == "solve" else {}
        )
    except InputError as error:
        return Message("refused", {"detail": str(error)})


if __name__ == "__main__":
    warm_up()
    serve(sys.argv, _answer)
