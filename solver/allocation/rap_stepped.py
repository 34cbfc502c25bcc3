"""The summed RAP where a step on each node is all there is to choose, as in most live problems.

Apart from idle power, a node's step changes only its own time and energy. So the choices are listed node by
node, and those that are late or cannot win are dropped on the way.
"""

import numpy as np

from ecomobifog.solver.model.arrays import Array, StepTables
from ecomobifog.solver.model.loads import Loads

_MAX_CHOICES = 200_000


def solve_stepped(loads: Loads, tables: StepTables, cutoff_j: float) -> tuple[Array, Array, Array] | None:
    """Each placement's energy, a bound on it, and its slowdowns. Only the best, and only below the cutoff,
    is sure to have a finite energy. None where the choices are too many to list.
    """
    model, (count, width) = loads.model, loads.used.shape
    own = (loads.resources % (model.side + 1) == 0).nonzero()[0]
    nodes = loads.resources[own] // model.side
    steps, power = tables.slowdowns[nodes, :, None], tables.power[nodes, :, None]
    heavy, mean = loads.rows, loads.mean_rows or loads.rows

    # Axes: node, step, placement. Times are what a step adds to those at full speed.
    added_s, added_mean_s = ((steps - 1) * rows.scalable_s[:, 0, own].T[:, None] for rows in (heavy, mean))
    scalable_j, fixed_j = loads.joules[..., own].transpose(0, 2, 1)[:, :, None]
    step_j = power * (steps * scalable_j + fixed_j)
    links_j = loads.joules.sum(0).dot(loads.resources % (model.side + 1) != 0)
    if wakes := loads.wakes:
        # A radio's cost depends on one node, the server that it waits for.
        sleeping_j = wakes.sleeping_j(1.0)[:, nodes].T[:, None] + (steps - 1) * wakes.air_j[:, own].T[:, None]
        step_j += np.minimum(sleeping_j, wakes.most_j[:, nodes].T[:, None])
    slack_s = np.where(loads.possible, model.limit_s - heavy.scalable_s.sum((1, 2)) - heavy.fixed_s[:, 0], -1)
    # A step that is no slower than the one before it pads a table, or is on a node with no work.
    step_j[:, 1:][(steps[:, 1:] == steps[:, :-1]) | ~loads.used[:, own].T[:, None]] = np.inf
    step_j[added_s > slack_s] = np.inf
    least_j = step_j.min(1)
    mean_s = mean.scalable_s.sum((1, 2)) + mean.fixed_s[:, 0]

    owner, busy_j, chosen = np.arange(count), links_j, []
    for at in range(len(nodes)):
        if len(owner) * steps.shape[1] > _MAX_CHOICES:
            return None
        slack_s = slack_s - added_s[at].take(owner, axis=1)
        mean_s = mean_s + added_mean_s[at].take(owner, axis=1)
        busy_j = busy_j + step_j[at].take(owner, axis=1)
        total_j = busy_j + loads.idle_w[owner] * np.maximum(mean_s, model.period_s)
        promising = (slack_s >= 0) & (total_j + least_j[at + 1 :].sum(0)[owner] < cutoff_j)
        chosen.append(kept := promising.nonzero())
        owner, slack_s, mean_s, busy_j = owner[kept[1]], slack_s[kept], mean_s[kept], busy_j[kept]

    energy_j, slowdown = np.full(count, np.inf), np.ones((count, width))
    if len(owner):
        row = total_j[kept].argmin()
        best = owner[row]
        energy_j[best] = cutoff_j = total_j[kept][row]
        for at, (step, parent) in reversed(list(enumerate(chosen))):
            slowdown[best, own[at]], row = steps[at, step[row], 0], parent[row]
    return energy_j, np.full(count, cutoff_j), slowdown
