"""Seeded scenes that are small enough for brute force, and the brute force."""

import itertools
import math
import random
from dataclasses import replace

from scenarios import LINKS, offer

from ecomobifog.agent.hardware.power import backhaul_power, radio_power
from ecomobifog.agent.mobile.conditions import Condition
from ecomobifog.agent.mobile.options import RunOptions
from ecomobifog.policy import Policy, Route
from ecomobifog.simulator.scene import FrameCosts, LinkTruth, NodeTruth, Scene, TaskCost, Workload
from ecomobifog.tasks.graph import Graph, TaskSpec
from ecomobifog.testbed.model import Link, Stream
from ecomobifog.testbed.power import CoresPower, HeldPower

SLOWDOWNS = {"mobile": 5.0, "fog": 1.3, "cloud": 1.0}
CHAIN = {"a": ("frame",), "b": ("a",)}
FORK = {"a": ("frame",), "b": ("frame",)}


def scene_of(costs, inputs=CHAIN, nodes=tuple(SLOWDOWNS), period_s=0.5, radio=None, quotas=False, **specs):
    """`costs` gives each frame's. `specs` are further fields of some tasks: b={"on": "mobile"}."""
    tasks = {name: replace(TaskSpec(its, None, 1), **specs.get(name, {})) for name, its in inputs.items()}
    shown = tuple(name for name in tasks if not any(name in its for its in inputs.values()))
    graph = Graph("small", "", "frame", None, bool(period_s), tasks, {"show": shown})
    truths, links = {}, {}
    for name in nodes:
        whole = offer(name)
        steps_hz = whole.steps_hz[1], whole.steps_hz[-1]
        own = replace(whole, steps_hz=steps_hz, actuator="cgroup" if quotas else "cpufreq", emulated=quotas)
        truths[name] = NodeTruth(offer=own, slowdown=SLOWDOWNS[name], top_share=1 / SLOWDOWNS[name])
    for ends, (rate_bps, delay_s) in LINKS.items():
        if set(ends) <= set(nodes):
            power = radio_power("", *ends, ends[1], Link(radio=radio)) if "mobile" in ends else None
            link = LinkTruth(rate_bps=rate_bps, delay_s=delay_s, power=power or backhaul_power(Link()))
            links |= dict.fromkeys(itertools.permutations(ends), link)
    return Scene(
        mobile="mobile", workload=Workload(graph, costs), nodes=truths, links=links, period_s=period_s
    )


def steady(number=0, work=0.02, size_bytes=20_000):
    return FrameCosts(size_bytes, {"a": TaskCost(work, 0, 3000), "b": TaskCost(work, 0, 100)})


def with_cores(scene, parallel=0.8, **cores):
    """These nodes have so many, and this share of each task's work spreads over its threads."""
    for name, count in cores.items():
        node = scene.nodes[name]
        # As on a Pi, further cores draw less than the first, and a held clock draws more when idle.
        power, steps_hz = node.offer.power, node.offer.steps_hz
        cores_w = tuple(CoresPower(count, hz, 0.75 * power.dynamic_w(hz, count)) for hz in steps_hz)
        held_w = tuple(HeldPower(hz, power.idle_w * (0.85 + 0.25 * hz / steps_hz[-1])) for hz in steps_hz)
        node.offer = replace(node.offer, cores=count, power=replace(power, cores_w=cores_w, held_w=held_w))

        def scaling(task, threads, speed_hz, top_hz=steps_hz[-1]):
            part = 1 - parallel + parallel / threads
            return part * top_hz / speed_hz, 1 / part

        node.scaling = scaling
    return scene


def with_knob(scene, raises=None):
    """A smaller `side` halves the work and what `a` gives, and loses a tenth of the agreement."""
    graph, costs = scene.workload.graph, scene.workload.costs
    tasks = {name: replace(task, knobs=("side",)) for name, task in graph.tasks.items()}

    def costs_at(number, setting):
        (at,), whole = setting, costs(number)
        halved = {t: TaskCost(c.work / 2**at, c.wait_s, c.output_bytes >> at) for t, c in whole.tasks.items()}
        return FrameCosts(whole.size_bytes, halved, 1 - at / 10, "b" if at == raises else None)

    graph = replace(graph, tasks=tasks, knobs={"side": (640, 320, 160, 80)})
    return replace(scene, workload=Workload(graph, costs, costs_at=costs_at))


def options_of(frames, conditions=(), seed=0, **stream):
    return RunOptions(stream=Stream(app="small", **stream), frames=frames, conditions=conditions, seed=seed)


KINDS = ("plain", "skips", "fade", "sleeping", "convex", "file", "quotas", "mobile", "pts", "fork", "queue")
KINDS += ("cores",)
DATAFLOW_KINDS = ("camera", "branches", "branches-file")


def case(kind, seed, frames):
    rng = random.Random(f"{kind}/{seed}")
    works, size_bytes = [math.exp(rng.uniform(-5.5, -2.5)) for _ in "ab"], rng.randint(2000, 90_000)
    between_bytes, drawn = rng.randint(500, 60_000), []
    for _ in range(frames + 3):
        a, b = (work * rng.lognormvariate(0, 0.25) for work in works)
        called = {"a": TaskCost(a, 0.0002, between_bytes), "b": TaskCost(b, 0.0002, 200)}
        skipped = kind == "skips" and rng.random() < 0.6
        drawn.append(FrameCosts(size_bytes, {"a": TaskCost(a, 0.0002, 0)} if skipped else called))
    deadline_s = rng.uniform(0.15, 0.45)
    period_s = {"file": None, "sleeping": rng.choice([4, 30]), "queue": deadline_s * rng.uniform(0.4, 0.9)}
    period_s["pts"] = rng.choice([None, 0.2])
    wide = kind in ("cores", *DATAFLOW_KINDS)
    if wide:
        period_s |= {"camera": sum(works) * rng.uniform(0.6, 2), "branches": 0.15, "branches-file": None}
        deadline_s = 0.04 + sum(works) * rng.uniform(1, 3)
    servers = ("fog",) if wide or kind == "convex" else ("cloud",) if kind == "sleeping" else ("fog", "cloud")
    scene = scene_of(
        drawn.__getitem__,
        FORK if kind in ("fork", "branches", "branches-file") else CHAIN,
        ("mobile", *servers),
        period_s.get(kind, 0.5),
        "paper" if kind == "convex" else None,
        quotas=kind == "quotas",
    )
    fade = (
        Condition(0.15 * frames, "fog", "on", rng.uniform(0.5e6, 4e6)),
        Condition(0.3 * frames, "fog", "on", None),
    )
    return with_cores(scene, mobile=2, fog=3) if wide else scene, options_of(
        frames,
        fade if kind == "fade" else (),
        deadline_s=deadline_s * (2 if kind == "sleeping" else 1),
        on_time=rng.choice([0.99, 0.9, 0.6]),
        objective="mobile" if kind in ("mobile", "sleeping") else "eco",
        scheduling="dataflow" if kind in DATAFLOW_KINDS else "pts" if kind == "pts" else "sts",
    )


def every_route(scene, rate_parts=(), workers=(1,)):
    """Also with the mobile's links at each of these parts of their rates, and with so many workers."""
    tasks = list(scene.workload.graph.tasks)
    for nodes in itertools.product(scene.nodes, repeat=len(tasks)):
        used = list(dict.fromkeys(nodes))
        hops = [hop for hop in scene.links if "mobile" in hop and set(hop) <= {"mobile", *used}]
        rates = [{hop: part * scene.links[hop].rate_bps for hop in hops} for part in rate_parts if hops]
        offers, placement = [scene.nodes[node].offer for node in used], dict(zip(tasks, nodes, strict=True))
        ways = (itertools.product(its.steps_hz, range(1, its.cores + 1), workers) for its in offers)
        for chosen, rates_bps in itertools.product(itertools.product(*ways), ({}, *rates)):
            speeds_hz, cores, counts = (
                dict(zip(used, its, strict=True)) for its in zip(*chosen, strict=True)
            )
            yield Route(placement, speeds_hz, rates_bps, cores=cores, workers=counts)


class Scripted(Policy):
    """Takes these routes in turn, and keeps what it is told."""

    def __init__(self, *routes):
        self.routes, self.results, self.testbed = routes, [], None

    def route(self, frame, testbed):
        self.testbed = testbed
        return self.routes[frame.number % len(self.routes)]

    def plan(self, testbed, news):
        if news:
            testbed.keep(
                route for route in self.routes if set(route.placement.values()) <= set(testbed.nodes)
            )

    def observe(self, result):
        self.results.append(result)
