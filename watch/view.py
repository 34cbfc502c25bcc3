"""The board as the page's JSON. Names are only ever values, never keys, and unknown is null. No I/O."""

import base64
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from ecomobifog.common.typed import Plain
from ecomobifog.results.schema.news import LinkUse
from ecomobifog.results.schema.status import MobileStatus, ServerStatus
from ecomobifog.results.schema.summary import GraphRecord
from ecomobifog.watch.board import Board, Heard, PowerPoint
from ecomobifog.watch.history import StreamHistory

VERSION = 1
# The charts cover this long, or more if that is needed to show so many frames.
SPAN_S, SHORTEST_SPAN_S, LEAST_FRAMES = 90.0, 20.0, 12
# A shorter message shows a link's delay, not its rate.
BULKY_BYTES = 8192


def page_state(board: Board, chosen: str | None, now_s: float) -> Plain:
    """The testbed, with the stream of the chosen mobile, or else of the first that has one."""
    mobiles = [name for name, heard in board.nodes.items() if heard.tier == "mobile"]
    streaming = [name for name in mobiles if board.nodes[name].stream]
    mobile = chosen if chosen in mobiles else next(iter(streaming or mobiles), None)
    heard = board.nodes[mobile] if mobile else Heard(None)
    status = heard.status if isinstance(heard.status, MobileStatus) else None
    stream = heard.stream or StreamHistory()
    limits_bps = stream.context.limits_bps if stream.context else {}
    # When the mobile has gone, the charts stay on the last that was heard of it.
    end_s = heard.at_s if mobile and heard.at_s and board.state(mobile, now_s) != "up" else now_s
    return {
        "version": VERSION,
        "testbed": board.testbed.name,
        "lab": board.in_lab,
        "held": board.held,
        "trial": _trial(board, now_s),
        "mobiles": mobiles,
        "mobile": mobile,
        "nodes": [_node(board, name, mobile, status, stream, now_s) for name in board.nodes],
        "stream": status and _stream(status, stream),
        "links": list(_links(status, stream)) if status else [],
        "servers": [{"name": n, "limit_bps": limits_bps.get(n)} for n in status.servers] if status else [],
        "events": [
            {"at_s": at_s - end_s, "ago_s": now_s - at_s, "kind": each.kind, "text": each.text}
            | {"plan": each.plan, "tasks": list(each.tasks.items())}
            for at_s, each in sorted(stream.events, key=lambda pair: pair[0])
        ],
        "charts": _charts(board, heard, stream, end_s),
    }


def real_bps(use: LinkUse | None) -> float | None:
    return (
        8 * use.size_bytes / use.took_s
        if use and use.size_bytes >= BULKY_BYTES and use.took_s > 1e-6
        else None
    )


def _trial(board: Board, now_s: float) -> Plain | None:
    if not board.trial:
        return None
    at_s, trial = board.trial
    left_s = None if trial.left_s is None else trial.left_s - (now_s - at_s)
    return asdict(trial) | {"left_s": left_s if left_s and left_s > 0 else None, "ago_s": now_s - at_s}


def _node(
    board: Board,
    name: str,
    mobile: str | None,
    status: MobileStatus | None,
    stream: StreamHistory,
    now_s: float,
) -> Plain:
    heard, declared = board.nodes[name], board.testbed.nodes.get(name)
    own = heard.status if board.is_fresh(name, now_s) else None
    plan = status.plan if status else None
    speed = next((each for each in plan.speeds if each.node == name), None) if plan else None
    use = next((each for each in stream.news.nodes if each.node == name), None) if stream.news else None
    tasks = list(plan.placement.values()).count(name) if plan else None
    return {
        "name": name,
        "tier": heard.tier,
        "emulated": bool(declared and declared.emulate) or (board.in_lab and heard.tier == "mobile"),
        "state": board.state(name, now_s),
        "heard_ago_s": None if heard.at_s is None else now_s - heard.at_s,
        "seen_by_mobile": status.servers.get(name) if status else None,
        "clones": [len(own.clones), own.max_clones] if isinstance(own, ServerStatus) else None,
        "tasks": tasks,
        "cores": plan and plan.cores.get(name),
        "workers": plan and plan.workers.get(name),
        "planned_hz": speed and speed.planned_hz,
        "applied_hz": speed and speed.applied_hz,
        "actuator": speed and speed.actuator,
        "note": speed and speed.note,
        "real_hz": use.speed_hz if use and tasks else None,
        "busy_s": use.busy_s if use and tasks else None,
        "metered_w": own.power.watts if own else None,
        "meter": heard.meter_source if heard.metered else None,
        "modelled_w": stream.modelled_w.get(name) if mobile and board.state(mobile, now_s) == "up" else None,
    }


def _stream(status: MobileStatus, stream: StreamHistory) -> Plain:
    plan, news, context = status.plan, stream.news, stream.context
    preview = None
    if stream.preview:
        about, jpeg = stream.preview
        preview = asdict(about) | {"jpeg": jpeg and base64.b64encode(jpeg).decode()}
    return {
        "app": status.app,
        "strategy": context and context.strategy,
        "has_news": news is not None,
        "deadline_s": status.deadline_s,
        "time_s": status.time_s,
        "frames_per_s": stream.frames_per_s,
        "energy_modelled_j": status.energy_modelled_j,
        "done": status.frames_done,
        "late": status.frames_late,
        "dropped": status.frames_dropped,
        "failed": status.frames_failed,
        "retried": status.frames_retried,
        "hedged": news and news.frames_hedged,
        "knobs": list(plan.knobs.items()) if plan else [],
        "floor": status.quality,
        "agreement": status.agreement and asdict(status.agreement),
        "plan": plan
        and {
            "number": plan.number,
            "predicted_s": plan.predicted_time_s,
            "feasible": plan.feasible,
            "optimal": plan.optimal,
            "fallback": plan.fallback,
            "note": plan.note,
        },
        "graph": _graph(context.graph if context else None, plan.placement if plan else {}),
        "preview": preview,
    }


def _graph(graph: GraphRecord | None, placement: dict[str, str]) -> list[Plain]:
    """Each comes after its inputs. Until the graph has been heard, there are the plan's tasks alone."""
    if graph is None:
        return [
            {"name": task, "role": "task", "node": node, "inputs": []} for task, node in placement.items()
        ]
    return [
        {"name": graph.source, "role": "source", "node": None, "inputs": []},
        *(
            {"name": t, "role": "task", "node": placement.get(t), "inputs": its}
            for t, its in graph.tasks.items()
        ),
        *({"name": sink, "role": "sink", "node": None, "inputs": its} for sink, its in graph.sinks.items()),
    ]


def _links(status: MobileStatus, stream: StreamHistory) -> Iterator[Plain]:
    measured = {(link.sender, link.receiver): link for link in status.links}
    rates = {(rate.sender, rate.receiver): rate for rate in status.plan.rates} if status.plan else {}
    uses = {(use.sender, use.receiver): use for use in stream.news.links} if stream.news else {}
    for hop in dict.fromkeys([*rates, *measured]):
        link, rate = measured.get(hop), rates.get(hop)
        use = uses.get(hop) if rate else None
        yield {
            "from": hop[0],
            "to": hop[1],
            "used": rate is not None,
            "planned_bps": rate and rate.planned_bps,
            "applied_bps": rate and rate.applied_bps,
            "real_bps": real_bps(use),
            "size_bytes": use and use.size_bytes,
            "capacity_bps": link and link.capacity_bps,
            "rtt_s": link and link.rtt_s,
        }


def _charts(board: Board, heard: Heard, stream: StreamHistory, end_s: float) -> Plain:
    """Times count back from the charts' end."""
    frames, span_s = list(stream.frames), SHORTEST_SPAN_S
    if frames:
        span_s = min(max(end_s - frames[0].at_s + 1, SHORTEST_SPAN_S), SPAN_S)
        span_s = max(span_s, end_s - frames[-LEAST_FRAMES:][0].at_s + 1)

    def points(readings: Iterable[PowerPoint]) -> list[tuple[float, float | None]]:
        return [(round(at_s - end_s, 2), watts) for at_s, watts in readings if 0 <= end_s - at_s <= span_s]

    power = [(name, each.meter_source, points(each.metered)) for name, each in board.nodes.items()]
    power += [(name, "modelled", points(heard.modelled.get(name, ()))) for name in board.nodes]
    return {
        "span_s": span_s,
        "frames": [
            (round(at_s - end_s, 3), round(time_s, 6), deadline_s)
            for at_s, time_s, deadline_s in frames
            if at_s >= end_s - span_s
        ],
        "power": [{"node": name, "source": source, "points": its} for name, source, its in power if its],
    }
