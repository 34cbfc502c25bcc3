"""What the radios that can sleep are sure to cost in a region, and how to split a region to learn more."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecomobifog.solver.model.arrays import Array, Model
from ecomobifog.solver.model.wakes import radio_shares
from ecomobifog.solver.placement.regions import Region, Switches


class RadioBounds(NamedTuple):
    """Axes: region, then the server at the radio's far end."""

    fixed_j: Array
    wake_s: Array
    mean_wake_s: Array
    air_w: Array
    wait_w: Array  # for the time of the server's tasks
    most_share: Array  # no edge that is sent more often may cross


def bound_radios(model: Model, switches: Switches, regions: Sequence[Region]) -> RadioBounds:
    assert model.radios
    radios = model.radios
    least, most = np.array([_share_ranges(model, region) for region in regions]).transpose(1, 0, 2)
    on = switches.unpack([region.on for region in regions])[:, [*switches.index[0], 0]]
    # A radio that is sure to stay awake is in the region's idle power. One that may has no sure wake-up.
    unsure = most >= radios.awake_share
    most_j = np.where(unsure, np.minimum(radios.most_j, radios.awake_w * model.period_s), radios.most_j)
    most_j *= least < radios.awake_share
    fixed_j, wake_s = np.minimum(least * radios.use_j, most_j), on * radios.wake_s * ~unsure
    # The cost is concave in the time on the air, so it is above its chord from none to the whole deadline.
    # In a pipeline, each direction and the wait for the server may take that long.
    air_w = np.minimum(radios.air_w, (most_j - fixed_j) / (model.limit_s * (3 if model.pipeline else 1)))
    # So is a wait, which counts for at most one tail.
    wait_w = on * air_w * np.minimum(radios.tail_s * least / model.limit_s, 1)
    return RadioBounds(on * fixed_j, wake_s, wake_s * least * radios.wakes, air_w, wait_w, most)


def split_shares(model: Model, switches: Switches, region: Region, placement: Array) -> list[Region]:
    """Part the range of a radio's share of frames, where the bound is short of what `placement` pays."""
    assert model.radios
    radios, levels = model.radios, np.unique(model.share)
    (least, most), shares = _share_ranges(model, region), radio_shares(model, placement[None])[0]
    for server in (radios.can_sleep & (shares >= 0)).nonzero()[0].tolist():
        low, high, awake = least[server], most[server], radios.awake_share[server]
        if not region.on >> int(switches.index[0, server]) & 1 or low >= awake:
            continue
        cut = awake if high >= awake else shares[server]
        if low < cut <= high:
            others = tuple(entry for entry in region.shares if entry[0] != server)
            rare = (server, low, levels[levels < cut][-1])
            frequent = (server, levels[levels >= cut][0], high)
            idle_w = region.idle_w + float(radios.awake_w[server]) * (cut >= awake)
            return [
                region._replace(shares=(*others, rare)),
                region._replace(shares=(*others, frequent), idle_w=float(idle_w)),
            ]
    return []


def _share_ranges(model: Model, region: Region) -> Array:
    ranges = np.repeat([[model.share.min()], [model.share.max()]], model.side, axis=1)
    for server, least, most in region.shares:
        ranges[:, server] = least, most
    return ranges
