"""What the radios that can sleep are sure to cost in a region, and how to split a region to learn more."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from ecomobifog.solver.model.arrays import ROUNDING, Array, Model
from ecomobifog.solver.model.wakes import radio_shares
from ecomobifog.solver.placement.regions import Region, Rest, Switches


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
    tail_s = radios.tail_s * least
    wait_w = on * air_w * np.where(_longest_wait_s(model) < tail_s, 1, np.minimum(tail_s / model.limit_s, 1))
    # Once it is known how the radio rests, its cost is linear.
    for i, region in enumerate(regions):
        for server, rest in region.rests:
            at, awake_w = (i, server), radios.air_w[server] * (rest != "awake")
            air_w[at], wait_w[at] = awake_w, awake_w * (rest == "short wait")
            wait_j = awake_w * radios.tail_s[server] * (rest == "long wait")
            fixed_j[at] = most_j[at] if rest == "awake" else least[at] * (radios.use_j[server] + wait_j)
    return RadioBounds(on * fixed_j, wake_s, wake_s * least * radios.wakes, air_w, wait_w, most)


def split_power(
    model: Model, switches: Switches, region: Region, placement: Array, gap_j: float
) -> list[Region]:
    """Settle the idle power that `placement` needs and the region has left open, or else a radio."""
    worth_w = 0.1 * gap_j / max(model.deadline_s, model.period_s)
    unpaid = switches.unpaid(region, placement)
    if costly := [each for each in unpaid if switches.idle_w[each] > worth_w or switches.sleeps[each]]:
        return list(switches.split(region, costly))
    return _split_radio(model, switches, region, placement) if model.radios else []


def _split_radio(model: Model, switches: Switches, region: Region, placement: Array) -> list[Region]:
    """Settle a radio that `placement` uses: its share of the frames, and how it rests if it can sleep."""
    assert model.radios
    radios, levels = model.radios, np.unique(model.share)
    (least, most), shares = _share_ranges(model, region), radio_shares(model, placement[None])[0]
    for server in (radios.can_sleep & (shares >= 0)).nonzero()[0].tolist():
        low, high, awake = least[server], most[server], radios.awake_share[server]
        if not region.on >> int(switches.index[0, server]) & 1 or low >= awake:
            continue
        cut, parts = awake if high >= awake else shares[server], [region]
        if low < cut <= high:
            others = tuple(entry for entry in region.shares if entry[0] != server)
            rare = (server, low, levels[levels < cut][-1])
            frequent = (server, levels[levels >= cut][0], high)
            idle_w = region.idle_w + float(radios.awake_w[server]) * (cut >= awake)
            parts = [
                region._replace(shares=(*others, rare)),
                region._replace(shares=(*others, frequent), idle_w=float(idle_w)),
            ]
        if high < awake and radios.air_w[server] and server not in dict(region.rests):
            may_outlast = _longest_wait_s(model)[server] >= radios.tail_s[server] * low
            rests = [rest for rest in get_args(Rest) if may_outlast or rest != "long wait"]
            parts = [part._replace(rests=(*part.rests, (server, rest))) for part in parts for rest in rests]
        if len(parts) > 1:
            return parts
    return []


def _longest_wait_s(model: Model) -> Array:
    """For each server in the mean frame, at full speed and with every task."""
    frame = model.mean or model
    return (frame.task_s + frame.task_fixed_s).sum(0) * (1 + ROUNDING)


def _share_ranges(model: Model, region: Region) -> Array:
    ranges = np.repeat([[model.share.min()], [model.share.max()]], model.side, axis=1)
    for server, least, most in region.shares:
        ranges[:, server] = least, most
    return ranges
