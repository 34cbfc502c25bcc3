"""The board in Prometheus's format. What is unknown has no sample, and a stale gauge has none either."""

from collections.abc import Iterable, Iterator

from prometheus_client.core import CollectorRegistry, Metric
from prometheus_client.exposition import generate_latest

from ecomobifog.results.schema.status import MobileStatus, ServerStatus
from ecomobifog.watch.board import Board
from ecomobifog.watch.history import StreamHistory
from ecomobifog.watch.view import real_bps

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A name that ends in _total is a counter's.
METRICS = {
    "node_up": "Whether the node is heard from, or is a quiet mobile that a server has a clone of.",
    "status_age_seconds": "The time since the node's last status.",
    "clones": "The mobiles that a server has a clone of.",
    "frames_total": "This run's frames, by status: done, dropped or failed.",
    "frames_late_total": "This run's finished frames that missed the deadline.",
    "frames_retried_total": "This run's frames that ran again.",
    "frames_hedged_total": "This run's frames that were also started on a backup route.",
    "plan_number": "The number of the plan in force, which rises with each change.",
    "frame_time_seconds": "The last finished frame's time, as the deadline bounds it.",
    "frame_predicted_seconds": "The frame time that the plan predicts.",
    "deadline_seconds": "The deadline for each frame.",
    "tasks": "The tasks that the plan puts on the node.",
    "cores": "The cores that the plan lets each task use on the node.",
    "workers": "The most steps that the plan runs at once on the node.",
    "knob_info": "1, with the value that the plan gives a knob as a label.",
    "agreement_ratio": "This run's agreement with the best setting, by kind: estimate, low, high or floor.",
    "cpu_speed_hertz": "A clone's speed, by kind: planned, applied or real.",
    "link_rate_bytes_per_second": "A link's rate, by kind: planned, applied, real or capacity.",
    "link_round_trip_seconds": "A link's round trip, as last measured.",
    "power_watts": "Power by source: a meter's is its host's, and a model's is one mobile's share.",
    "energy_joules_total": "Energy by source: a meter's is its host's, and a model's is one mobile's share.",
    "metered_seconds_total": "The time that a meter's energy covers, which leaves out its gaps.",
    "trial_runs": "A trial's runs, by state: done or left.",
    "trial_flags": "The flags on a trial's finished runs.",
}

_Sample = tuple[str, float | None, dict[str, str]]


def exposition(board: Board, now_s: float) -> bytes:
    families: dict[str, Metric] = {}
    for name, value, labels in _samples(board, now_s):
        if value is not None:
            if name not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                families[name] = Metric(f"ecomobifog_{name.removesuffix('_total')}", METRICS[name], kind)
            families[name].add_sample(f"ecomobifog_{name}", {"testbed": board.testbed.name, **labels}, value)

    class Families:
        def collect(self) -> Iterable[Metric]:
            return families.values()

    registry = CollectorRegistry()
    registry.register(Families())
    return generate_latest(registry)


def _samples(board: Board, now_s: float) -> Iterator[_Sample]:
    for name, heard in board.nodes.items():
        state, node = board.state(name, now_s), {"node": name}
        yield "node_up", state not in ("silent", "ended"), node
        yield "status_age_seconds", None if heard.at_s is None else now_s - heard.at_s, node
        if (status := heard.status) is None:
            continue
        meter = node | {"source": status.power.source}
        if status.power.metered_s:
            yield "energy_joules_total", status.power.energy_j, meter
            yield "metered_seconds_total", status.power.metered_s, meter
        if state == "up":
            yield "power_watts", status.power.watts, meter
            yield "clones", len(status.clones) if isinstance(status, ServerStatus) else None, node
        if isinstance(status, MobileStatus) and heard.stream:
            samples = [
                *_counts(status, heard.stream),
                *(_gauges(status, heard.stream) if state == "up" else ()),
            ]
            for metric, value, labels in samples:
                yield metric, value, {"mobile": name, "app": status.app, **labels}
    if board.trial:
        trial = board.trial[1]
        yield "trial_runs", trial.runs_done, {"trial": trial.name, "state": "done"}
        yield "trial_runs", trial.runs - trial.runs_done, {"trial": trial.name, "state": "left"}
        yield "trial_flags", trial.flag_count, {"trial": trial.name}


def _counts(status: MobileStatus, stream: StreamHistory) -> Iterator[_Sample]:
    yield "frames_total", status.frames_done, {"status": "done"}
    yield "frames_total", status.frames_dropped, {"status": "dropped"}
    yield "frames_total", status.frames_failed, {"status": "failed"}
    yield "frames_late_total", status.frames_late, {}
    yield "frames_retried_total", status.frames_retried, {}
    if news := stream.news:
        yield "frames_hedged_total", news.frames_hedged, {}
        for node, joules in news.energy_modelled_j.items():
            yield "energy_joules_total", joules, {"node": node, "source": "modelled"}


def _gauges(status: MobileStatus, stream: StreamHistory) -> Iterator[_Sample]:
    def rate(bps: float | None, sender: str, receiver: str, kind: str) -> _Sample:
        # Prometheus's base unit is the byte.
        labels = {"from": sender, "to": receiver, "kind": kind}
        return "link_rate_bytes_per_second", None if bps is None else bps / 8, labels

    yield "frame_time_seconds", status.time_s, {}
    yield "deadline_seconds", status.deadline_s, {}
    yield "agreement_ratio", status.quality, {"kind": "floor"}
    if found := status.agreement:
        for kind, share in (("estimate", found.mean), ("low", found.low), ("high", found.high)):
            yield "agreement_ratio", share, {"kind": kind}
    for node, watts in stream.modelled_w.items():
        yield "power_watts", watts, {"node": node, "source": "modelled"}
    for link in status.links:
        yield rate(link.capacity_bps, link.sender, link.receiver, "capacity")
        yield "link_round_trip_seconds", link.rtt_s, {"from": link.sender, "to": link.receiver}
    if plan := status.plan:
        yield "plan_number", plan.number, {}
        yield "frame_predicted_seconds", plan.predicted_time_s, {}
        nodes = list(plan.placement.values())
        for node in dict.fromkeys([*(speed.node for speed in plan.speeds), *status.servers, *nodes]):
            yield "tasks", nodes.count(node), {"node": node}
            yield "cores", plan.cores.get(node), {"node": node}
            yield "workers", plan.workers.get(node), {"node": node}
        for knob, value in plan.knobs.items():
            yield "knob_info", 1, {"knob": knob, "value": value}
        for speed in plan.speeds:
            yield "cpu_speed_hertz", speed.planned_hz, {"node": speed.node, "kind": "planned"}
            yield "cpu_speed_hertz", speed.applied_hz, {"node": speed.node, "kind": "applied"}
        for each in plan.rates:
            yield rate(each.planned_bps, each.sender, each.receiver, "planned")
            yield rate(each.applied_bps, each.sender, each.receiver, "applied")
    if news := stream.news:
        for use in news.nodes:
            yield "cpu_speed_hertz", use.speed_hz, {"node": use.node, "kind": "real"}
        for carried in news.links:
            yield rate(real_bps(carried), carried.sender, carried.receiver, "real")
