"""Bring a placement within its nodes' capacities, and fill them, by moving one or two tasks at a time."""

import numpy as np

from ecomobifog.solver.budget import in_time
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.loads import carriers
from ecomobifog.solver.placement.pipeline.relaxation import Relaxed
from ecomobifog.solver.placement.terms import FORBIDDEN

_MAX_TURNS = 25
_MAX_MOVES = 70  # of which every pair is tried


class Repair:
    """Nodes run at the speeds that suit the prices, and links cost what they do at those prices."""

    def __init__(self, model: Model, relaxed: Relaxed, prices_w: Array) -> None:
        self._model, self._capacity_s, self._halt = model, relaxed.capacity_s, relaxed.halt
        costs = relaxed.costs(prices_w[:, None])
        self._price_w = prices_w[: len(relaxed.nodes)]
        self._load_s = relaxed.task_loads_s(costs.task_slowdown[..., 0])
        self._task_j, self._edge_j = costs.task_j[..., 0], costs.edge_j[..., 0]
        self._wait_j = costs.wait_j[..., 0]

    def run(self, local: Array, penalty_w: float) -> Array:
        """`penalty_w` is the first cost of a second of overload. It rises until the placement fits."""
        local, (tasks, nodes) = local.copy(), self._load_s.shape
        task, unit = np.arange(tasks), np.eye(nodes)
        for _ in in_time(range(_MAX_TURNS), self._halt):
            here_s = self._load_s[task, local]
            excess_s = np.bincount(local, here_s, nodes) - self._capacity_s
            priced_j = self._moves_j(local)
            priced_j[task, local] = FORBIDDEN
            moves = priced_j.ravel().argsort()[:_MAX_MOVES]
            moved, to = np.divmod(moves[priced_j.take(moves) < FORBIDDEN / 2], nodes)
            # The last move is none at all, so that pairs include single moves.
            shift_s = np.zeros((nodes, len(moved) + 1))
            shift_s[:, :-1] = unit[:, to] * self._load_s[moved, to] - unit[:, local[moved]] * here_s[moved]
            change_j = np.append(priced_j[moved, to], 0) - self._price_w @ shift_s
            pairs_j = change_j[:, None] + change_j
            pairs_j[:-1, :-1][moved[:, None] == moved] = FORBIDDEN
            over_s = np.maximum(shift_s[:, None] + (shift_s + excess_s[:, None])[..., None], 0).sum(0)
            for _ in range(8):
                scores_j = pairs_j + (self._price_w.max() + penalty_w) * over_s
                pair = np.unravel_index(scores_j.argmin(), scores_j.shape)
                better = scores_j[pair] < scores_j[-1, -1] - 1e-6 * penalty_w * self._capacity_s
                if better or not over_s[-1, -1]:
                    break
                penalty_w *= 4
            if not better:
                break
            for move in pair:
                if move < len(moved):
                    local[moved[move]] = to[move]
        return local

    def _moves_j(self, local: Array) -> Array:
        """About what moving each task to each node would add to the priced cost."""
        model, edge = self._model, np.arange(len(self._edge_j))
        source, target = model.source[edge], model.target[edge]
        sender, receiver = local[source], local[target]
        sent = alone = np.ones((len(edge), 1), dtype=bool)
        if model.send_once:
            consumers = np.zeros(self._task_j.shape)
            np.add.at(consumers, (source, receiver), 1)
            alone = consumers[source] == (receiver[:, None] == np.arange(consumers.shape[1]))
            sent = carriers(model, local[None], None)[0, edge, None]
        cost_j = self._task_j.copy()
        np.add.at(cost_j, target, self._edge_j[edge, sender] * alone + self._wait_j[edge, sender])
        np.add.at(cost_j, source, self._edge_j[edge, :, receiver] * sent + self._wait_j[edge, :, receiver])
        moves_j = cost_j - cost_j[np.arange(len(local)), local, None]
        moves_j[np.bincount(model.leader)[model.leader] > 1] = FORBIDDEN
        return moves_j
