"""The best plan that a search has met, and what is proved about the placements that it has tried."""

import math
import time

import numpy as np

from ecomobifog.solver.allocation.rap import TOLERANCE, Allocations, allocate
from ecomobifog.solver.budget import GRACE_S
from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.loads import Loads, batch_size, load

_MAX_REMEMBERED_BYTES = 20_000_000


class Incumbent:
    def __init__(self, model: Model, stop: float) -> None:
        self.model, self.stop, self.halt = model, stop, stop + GRACE_S
        self.energy_j = math.inf
        self.placement: Array | None = None
        self.slowdown = np.ones(model.side**2)
        self._loaded: tuple[Loads, int] | None = None
        self.tried_bound_j = math.inf  # no placement that was offered takes less
        self._seen: set[bytes] = set()
        now = time.perf_counter()
        # With no plan in sight, the rest of the time is better spent on finding the fastest one.
        self._give_up = now + 0.6 * (stop - now)
        # No plan within the deadline takes more than every resource at full power throughout.
        cores = max(node.cores for node in model.nodes)
        dynamic_w = (
            sum(model.watts.ravel().tolist())
            * cores
            * (1 if model.summed else len(model.allowed) + len(model.bits))
        )
        self._ceiling_j = (
            2 * (sum(model.idle_w.tolist()) + dynamic_w) * max(model.deadline_s, model.period_s) + 1e-30
        )
        if radios := model.radios:
            self._ceiling_j += 2 * float(
                (radios.most_j + radios.awake_w * max(model.deadline_s, model.period_s)).sum()
            )

    @property
    def cutoff_j(self) -> float:
        """Only what may take less than this is worth a look."""
        return min(self.energy_j * (1 - TOLERANCE), self._ceiling_j)

    def expired(self) -> bool:
        return time.perf_counter() > (self._give_up if self.placement is None else self.stop)

    def bound_j(self, open_j: float) -> float:
        """The proved bound, given the least bound of what a complete search has left open."""
        return max(0.0, min(open_j, self.tried_bound_j, self.energy_j * (1 - TOLERANCE)))

    def offer(self, placements: Array, bounds_j: Array | None = None, first: int = 64) -> None:
        """Solve the RAP of each placement that may win, the most promising `first`."""
        if bounds_j is None:
            bounds_j = np.zeros(len(placements))
        order = bounds_j.argsort(kind="stable")
        bounds_j, placements = bounds_j[order], placements[order].astype(np.int8)
        start, most = 0, batch_size(self.model, 100_000 if self.model.summed else 25_000)
        size = min(first, most)
        while start < (end := min(start + size, int(bounds_j.searchsorted(self.cutoff_j)))):
            if (start or self.placement is not None) and self.expired():
                self.tried_bound_j = min(self.tried_bound_j, float(bounds_j[start]))
                return
            self._solve(placements[start:end])
            start, size = end, min(4 * size, most)

    def try_anyway(self, placements: Array) -> None:
        """Solve the RAPs of a few placements, although time may be up."""
        size = batch_size(self.model)
        for start in range(0, len(placements), size):
            if not (start and time.perf_counter() > self.halt):
                self._solve(placements[start : start + size].astype(np.int8))

    def _solve(self, placements: Array) -> None:
        tasks = placements.shape[1]
        if len(self._seen) * (tasks + 100) > _MAX_REMEMBERED_BYTES:
            self._seen.clear()
        raw = placements.tobytes()
        keys = {raw[i * tasks : (i + 1) * tasks]: i for i in range(len(placements))}
        fresh = [i for key, i in keys.items() if key not in self._seen]
        if not fresh:
            return
        self._seen.update(keys)
        placements = placements if len(fresh) == len(placements) else placements[fresh]
        loads = load(self.model, placements)
        self.keep(placements, loads, allocate(loads, self.stop, self.energy_j))

    def keep(self, placements: Array, loads: Loads, found: Allocations) -> None:
        self.tried_bound_j = min(self.tried_bound_j, *found.bound_j.tolist())
        best = int(found.energy_j.argmin())
        if found.energy_j[best] < self.energy_j:
            self.energy_j, self.placement = float(found.energy_j[best]), placements[best]
            self.slowdown[loads.resources], self._loaded = found.slowdown[best], (loads, best)

    def loads(self) -> Loads:
        """The best plan's, among the resources of all that were tried with it."""
        assert self._loaded
        loads, row = self._loaded
        return loads.take(slice(row, row + 1))
