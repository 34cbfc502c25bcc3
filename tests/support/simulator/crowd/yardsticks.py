"""What a crowd is compared with. Neither uses the product's solver."""

import itertools
from collections import Counter, defaultdict

import numpy as np
from scipy import optimize, sparse

from ecomobifog.results.trace import data_head_bits


def split_evenly(town):
    """Each mobile is tied to one fog in its reach. A greedy pass evens out the fogs' loads."""
    load, mobiles = Counter(), []
    for mobile in sorted(town.mobiles, key=lambda each: -sum(each.work_s) / each.period_s):
        adds = {
            name: sum(mobile.work_s) / mobile.period_s * town.fogs[name].slowdown / town.fogs[name].cores
            for name in mobile.reach
        }
        name = min(adds, key=lambda name, adds=adds: load[name] + adds[name])
        load[name] += adds[name]
        mobiles.append(mobile._replace(reach={name: mobile.reach[name]}))
    return town._replace(mobiles=mobiles)


def central_optimum_w(town):
    """A proved lower bound on the power of any fixed assignment that meets every deadline, or None.

    The planner knows all true costs. It keeps no margin, may fill each core to 100 % with no queueing, and
    may put any task on any node in reach, so no real system could do as well.
    """
    fogs = {name: len(town.mobiles) + row for row, name in enumerate(town.fogs)}
    watts, cells = [], []
    for row, mobile in enumerate(town.mobiles):
        for power_w, loads in _plans(town, mobile):
            cells += [
                (1.0, row, len(watts)),
                *((load, fogs[name], len(watts)) for name, load in loads.items()),
            ]
            watts.append(power_w)
    values, rows, columns = zip(*cells, strict=True)
    ones, cores = [1] * len(town.mobiles), [fog.cores for fog in town.fogs.values()]
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(ones) + len(cores), len(watts)))
    result = optimize.milp(
        watts,
        constraints=optimize.LinearConstraint(matrix, ones + [0] * len(cores), ones + cores),
        integrality=np.ones(len(watts)),
        bounds=optimize.Bounds(0, 1),
        options={"mip_rel_gap": 0.002, "time_limit": 30},
    )
    return None if result.x is None else result.mip_dual_bound


def _plans(town, mobile):
    """Each placement that can meet the deadline: its least power, and its load on each fog."""
    own = mobile.offer
    for placement in itertools.product([None, *mobile.reach], repeat=len(mobile.work_s)):
        path = [None, *placement, None]
        if any(one and other and one != other for one, other in itertools.pairwise(path)):
            continue
        time_s, energy_j, loads = 0.0, own.power.idle_w * mobile.period_s, defaultdict(float)
        for (sender, receiver), size_bytes in zip(itertools.pairwise(path), mobile.sizes_bytes, strict=True):
            if sender != receiver:
                link, bits = mobile.reach[sender or receiver], 8 * size_bytes + data_head_bits(0, 0)
                time_s += link.delay_s + bits / link.rate_bps
                energy_j += bits * (link.rx_j_per_bit if sender else link.tx_j_per_bit)
        for name, work_s in zip(placement, mobile.work_s, strict=True):
            if name:
                loads[name] += work_s * town.fogs[name].slowdown / mobile.period_s
        for name, load in loads.items():
            offer = town.fogs[name].offer
            time_s += load * mobile.period_s
            energy_j += (offer.power.idle_w / offer.containers + offer.power.busy_w * load) * mobile.period_s
        at_top_s = mobile.slowdown * sum(
            w for name, w in zip(placement, mobile.work_s, strict=True) if not name
        )
        at_home_j = [
            own.power.dynamic_w(speed_hz) * took_s
            for speed_hz in own.steps_hz
            if time_s + (took_s := at_top_s * own.steps_hz[-1] / speed_hz) <= mobile.deadline_s
        ]
        if at_home_j:
            yield (energy_j + min(at_home_j)) / mobile.period_s, loads
