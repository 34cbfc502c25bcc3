"""Where a plan's time and energy go, and which of its resources can go no faster."""

from dataclasses import dataclass

from ecomobifog import solver
from ecomobifog.solver import Plan, Problem

_NUDGE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Resource:
    """A node, or a link in both directions."""

    nodes: tuple[str, ...]
    # Its part of the frame's time that scales with its speed. Under PTS, in the slowest stages only.
    time_s: float
    energy_modelled_j: float
    at_top_speed: bool


def resources(problem: Problem, plan: Plan) -> list[Resource]:
    """The one that takes most time comes first."""
    assert plan.placement is not None

    def time_s(nodes: tuple[str, ...]) -> float:
        """Time is piecewise linear in 1 / speed, so a slight slowing shows how much of it is whose."""
        slower = 1 / (1 + _NUDGE)
        speeds = {n: speed * (slower if (n,) == nodes else 1) for n, speed in plan.speeds.items()}
        rates = {hop: rate * (slower if set(hop) == set(nodes) else 1) for hop, rate in plan.rates.items()}
        return solver.evaluate(problem, plan.placement or {}, speeds, rates).time_s or 0

    at_top = [{n.name} for n in problem.nodes if plan.speeds.get(n.name, 0) >= n.max_speed * (1 - _NUDGE)]
    at_top += [
        {link.source, link.target}
        for link in problem.links
        if plan.rates.get((link.source, link.target), -1) >= link.max_bps * (1 - _NUDGE)
    ]
    energies = [
        *(((node,), energy) for node, energy in plan.energy_by_node.items()),
        *plan.energy_by_link.items(),
    ]
    as_planned_s = time_s(())
    found = [
        Resource(
            nodes=nodes,
            time_s=max(time_s(nodes) - as_planned_s, 0) / _NUDGE,
            energy_modelled_j=sum(energy),
            at_top_speed=set(nodes) in at_top,
        )
        for nodes, energy in energies
    ]
    return sorted(found, key=lambda resource: -resource.time_s)
