"""The solving service. It runs in a process of its own, so that a search never delays a frame."""

import sys

from ecomobifog.agent.child import serve
from ecomobifog.agent.net.wire import Fields, Message
from ecomobifog.solver import InputError, evaluate, problem_from_dict, solve

BUDGET_S = 0.25


def solve_request(asked: Fields) -> Fields:
    """The best plan if `search` is set, and the best speeds and rates for the placement to `keep`."""
    problem = problem_from_dict(asked["problem"])
    best = kept = None
    if asked["search"]:
        best = solve(problem, asked["strategy"], budget_s=BUDGET_S, seed=asked["seed"]).to_dict()
    if asked["keep"] and asked["strategy"] == "genetic-full-speed":
        kept = evaluate(problem, asked["keep"]).to_dict()
    elif asked["keep"]:
        kept = solve(problem, placement=asked["keep"], budget_s=BUDGET_S).to_dict()
    return {"best": best, "kept": kept}


def _answer(request: Message) -> Message:
    try:
        return Message("solved", solve_request(request.fields) if request.kind == "solve" else {})
    except InputError as error:
        return Message("refused", {"detail": str(error)})


if __name__ == "__main__":
    serve(sys.argv, _answer)
