"""The model written a second time and solved by brute force. It shares no code with the solver."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np
from scipy.optimize import minimize
from solver_radio import RadioWalk


class Placed:
    """One placement. A time is a Counter of work by resource, with its fixed seconds under None."""

    def __init__(self, oracle, idle_w, times, energies, resources):
        self.oracle, self.idle_w, self.times, self.energies = oracle, idle_w, times, energies
        self.resources = resources
        self.mean = self  # the same placement under the mean frame
        self.bits = {}  # on each link
        self.sleepers = []  # each radio that gets to sleep, with its two links
        self.busy = defaultdict(Counter)  # each node's tasks, each alone

    def times_s(self, speeds):
        speeds = self.oracle.top | speeds | {None: 1}
        return [sum(work / speeds[resource] for resource, work in time.items()) for time in self.times]

    def time_s(self, speeds):
        return max(self.times_s(speeds))

    def dynamic_j(self, speeds, without=()):
        speeds, tables = self.oracle.top | speeds, self.oracle.step_w
        return sum(
            scale * speeds[r] ** power * (tables[r][speeds[r]] if r in tables else 1)
            for r, scale, power in self.energies
            if r not in without
        )

    def radios_j(self, speeds):
        """What each radio that gets to sleep takes if it does, and if it stays awake."""
        speeds, weight = self.oracle.top | speeds, self.oracle.weight["mobile"]
        return [
            (
                weight
                * walk.mean_j(
                    sum(self.mean.bits[link] / speeds[link] for link in links) + self._wait_s(walk, speeds)
                ),
                weight * walk.stay_awake_j,
            )
            for walk, links in self.sleepers
        ]

    def _wait_s(self, walk, speeds):
        busy, tail_s = self.mean.busy[walk.server], walk.tail_s * walk.share
        if busy[walk.server] / self.oracle.top[walk.server] + busy[None] >= tail_s:
            return tail_s
        return busy[walk.server] / speeds[walk.server] + busy[None]

    def energy_j(self, speeds):
        idle_j = self.idle_w * max(self.mean.time_s(speeds), self.oracle.period_s)
        return idle_j + self.dynamic_j(speeds) + sum(map(min, self.radios_j(speeds)))

    def least_energy_j(self, to_beat=math.inf):
        oracle, best = self.oracle, to_beat
        stepped = [r for r in self.resources if r in oracle.steps]
        free = [r for r in self.resources if r not in oracle.steps and oracle.least[r] < oracle.top[r]]
        for choice in itertools.product(*[oracle.steps[r] for r in stepped]):
            speeds = dict(zip(stepped, choice, strict=True))
            if self.time_s(speeds) > oracle.limit_s:
                continue
            best = min(best, self.energy_j(speeds))
            settled_j = self.dynamic_j(speeds, free) + sum(map(min, self.radios_j(speeds)))
            if free and self.idle_w * max(self.mean.time_s(speeds), oracle.period_s) + settled_j < best:
                for awake in itertools.product((0, 1), repeat=len(self.sleepers)):
                    best = min(best, self._descend(speeds, free, awake))
        return best

    def _descend(self, fixed, free, awake):
        """SLSQP on the logarithms of the speeds and of the frame's time, where the problem is convex."""
        oracle = self.oracle

        def speeds(x):
            return fixed | {r: oracle.top[r] * math.exp(v) for r, v in zip(free, x.tolist(), strict=False)}

        def energy(x):
            idle_j = self.idle_w * max(oracle.period_s, oracle.limit_s) * math.exp(x[-1])
            radios_j = sum(both[i] for both, i in zip(self.radios_j(speeds(x)), awake, strict=True))
            return math.log(idle_j + radios_j + self.dynamic_j(speeds(x)) + 1e-30)

        def room(x):
            def used(frame):
                return np.log(np.array(frame.times_s(speeds(x))) / oracle.limit_s + 1e-30) + 1e-9

            return np.concatenate([x[-1] - used(self.mean), [] if self.mean is self else -used(self)])

        ranges = [(math.log(oracle.least[r] / oracle.top[r]), 0) for r in free]
        ranges.append((math.log(min(1, oracle.period_s / oracle.limit_s) or 1e-9), 0))
        result = minimize(
            energy,
            np.zeros(len(ranges)),
            method="SLSQP",
            bounds=ranges,
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-11, "maxiter": 300},
        )
        found = speeds(result.x)
        return self.energy_j(found) if self.time_s(found) <= oracle.limit_s * (1 + 1e-8) else math.inf


def _mean_frame(spec):
    """The problem with its means in place of its heavy values, or None if it gives no mean."""
    if not any(key.startswith("mean_") or key == "share" for x in spec["tasks"] + spec["edges"] for key in x):
        return None
    tasks = [
        task | {key: task.get(key, {}) | task.get(f"mean_{key}", {}) for key in ("cycles", "fixed_time")}
        for task in spec["tasks"]
    ]
    edges = [
        edge
        | {"size": edge.get("mean_size", edge["size"] * edge.get("share", 1)), "sent": edge.get("share", 1)}
        for edge in spec["edges"]
    ]
    return spec | {"tasks": tasks, "edges": edges}


class Oracle:
    def __init__(self, spec):
        self.spec, self.nodes, self.mean_spec = spec, spec["nodes"], _mean_frame(spec)
        self.limit_s = spec["deadline"] / spec["margin"]
        self.period_s = max(spec.get("period", 0), spec["deadline"]) if spec["paced"] else 0
        named = {"eco": {"fog": 1, "cloud": 1}, "mobile": {"fog": 0, "cloud": 0}}
        tiers = named[spec["objective"]] if isinstance(spec["objective"], str) else spec["objective"]
        self.weight = w = {name: tiers.get(node["tier"], 1) for name, node in self.nodes.items()}
        self.steps = {name: node["steps"] for name, node in self.nodes.items() if "steps" in node}
        self.step_w = {
            name: dict(zip(node["steps"], node["step_power"], strict=True))
            for name, node in self.nodes.items()
            if "step_power" in node
        }
        self.top = {name: node["max_frequency"] for name, node in self.nodes.items()}
        self.least = {name: node.get("min_frequency", 0) for name, node in self.nodes.items()}
        self.links = {}
        for radio in spec["radios"]:
            factor = radio["rtt"] ** radio["rtt_exponent"]
            for a, b, way in (("mobile", radio["server"], "up"), (radio["server"], "mobile", "down")):
                self.top[a, b], self.least[a, b] = radio[f"max_{way}"], radio[f"min_{way}"]
                paid = {"mobile": 1, radio["server"]: radio.get("server_share", 1)}
                ends = ((w[a] * paid[a], "tx"), (w[b] * paid[b], "rx"))
                self.links[a, b] = (
                    radio,
                    [(k * factor * radio[f"{e}_scale"], radio[f"{e}_exponent"]) for k, e in ends],
                )
        for line in spec["backhauls"]:
            for a, b in itertools.permutations(line["between"]):
                self.top[a, b] = self.least[a, b] = line["rate"]
                self.links[a, b] = line, [(max(w[a], w[b]) * line["hops"] * line["hop_power"], 0)]
        self.least = {r: max(least, self.top[r] / 1e6) for r, least in self.least.items()}
        inner = {edge["from"] for edge in spec["edges"]} & {edge["to"] for edge in spec["edges"]}
        self.choices = {}
        for task in spec["tasks"]:
            pin = task.get("pin") if task["name"] in inner else "mobile"
            self.choices[task["name"]] = [
                n for n in task["cycles"] if pin in (None, n, self.nodes[n]["tier"])
            ]

    def placements(self):
        for nodes in itertools.product(*self.choices.values()):
            if placed := self.place(dict(zip(self.choices, nodes, strict=True))):
                yield placed

    def least_energy_j(self):
        best = math.inf
        for placed in sorted(self.placements(), key=lambda placed: placed.energy_j({})):
            best = placed.least_energy_j(best)
        return best

    def place(self, where):
        """None where the placement cannot run at all."""
        if len(where) < len(self.choices):
            return None
        if any(len({where[task] for task in group}) > 1 for group in self.spec.get("together", [])):
            return None
        placed = self._place_frame(self.spec, where)
        if placed and self.mean_spec:
            placed.mean = self._place_frame(self.mean_spec, where)
            placed.energies = placed.mean.energies
        for radio in self.spec["radios"] if placed else []:
            self._add_states(placed, radio, where)
        return placed

    def _add_states(self, placed, radio, where):
        spec, ends = self.spec, {"mobile", radio["server"]}
        shares = [e.get("share", 1) for e in spec["edges"] if {where[e["from"]], where[e["to"]]} == ends]
        if not shares:
            return
        interval_s = spec.get("frame_interval", self.period_s)
        walk = RadioWalk(radio, interval_s, max(shares), spec.get("burst_frames", 1))
        if not walk.sleeps:
            placed.idle_w += self.weight["mobile"] * walk.base_w
        elif walk.base_w or walk.wake_s:
            placed.sleepers.append((walk, [link for link in placed.bits if set(link) == ends]))
            for frame, wake_s in ({placed.mean: walk.mean_wake_s()} | {placed: walk.wake_s}).items():
                frame.times = [time + Counter({None: wake_s}) for time in frame.times]

    def _place_frame(self, spec, where):
        cut = [
            (e, (where[e["from"]], where[e["to"]]))
            for e in spec["edges"]
            if where[e["from"]] != where[e["to"]]
        ]
        if any(not self.top.get(link) for _, link in cut):
            return None
        parallel, energies, whole = spec.get("scheduling") == "pts", [], defaultdict(Counter)
        service = self._compute(spec, where, energies, whole)
        inputs, sent = defaultdict(lambda: defaultdict(Counter)), set()
        for edge, link in sorted(cut, key=lambda item: -item[0]["size"]):
            line, powers = self.links[link]
            bits = edge["size"] * (1 + line["failure_rate"])
            again = spec["send_once"] and (edge["from"], link) in sent
            sent.add((edge["from"], link))
            if parallel or not again:
                # One message serves all of an output's edges, so it is sent as often as any of them.
                served = [e for e, other in cut if (e["from"], other) == (edge["from"], link)]
                share = max(
                    e.get("sent", 1) for e in (served if spec["send_once"] and not parallel else [edge])
                )
                inputs[edge["to"]][link].update({link: bits, None: line["delay"] * share})
            if not again:
                whole[link][link] += bits
                energies += [(link, bits * scale, exponent - 1) for scale, exponent in powers]
        options = []
        for task, own in service.items():
            lanes = list(inputs[task].values())
            overlap = spec.get("network_time") == "max" and lanes
            options.append([own + lane for lane in lanes] if overlap else [sum(lanes, own)])
        if parallel:
            times = [*itertools.chain(*options), *(whole.values() if spec["pipeline"] else [])]
        else:
            times = [sum(choice, Counter()) for choice in itertools.product(*options)]
        nodes, links = sorted(set(where.values())), sorted({link for _, link in cut})
        idle_w = sum(
            self.weight[n] * self.nodes[n]["idle_power"] / self.nodes[n]["containers"] for n in nodes
        )
        for a, b in {tuple(sorted(link)) for link in links}:
            line = self.links[a, b][0]
            ends = (self.weight[n] * (1 if n == "mobile" else line.get("server_share", 1)) for n in (a, b))
            idle_w += sum(ends) * line["idle_power"]
        placed = Placed(self, idle_w, times, energies, nodes + links)
        placed.bits = {link: whole[link][link] for link in links}
        for task in spec["tasks"]:
            name = where[task["name"]]
            threads = min(task.get("threads", math.inf), self.nodes[name]["cores"])
            fixed_s = task.get("fixed_time", {}).get(name, 0)
            placed.busy[name].update({name: task["cycles"][name] / threads, None: fixed_s})
        return placed

    def _compute(self, spec, where, energies, whole):
        service, shared = {}, self.spec.get("service") == "wps"
        for name, node in self.nodes.items():
            here = [task for task in spec["tasks"] if where[task["name"]] == name]
            scale = self.weight[name] * (1 - node["shared_fraction"]) * node.get("power_scale", 1)
            cores, exponent = node["cores"], node.get("power_exponent", 0)
            longest = threads_here = 0
            for task in here:
                threads, cycles = min(task.get("threads", cores), cores), task["cycles"][name]
                fixed_s = task.get("fixed_time", {}).get(name, 0)
                fair = cores * task["priority"] / sum(other["priority"] for other in here)
                given = min(threads, fair) if shared else threads
                service[task["name"]] = Counter({name: cycles / given, None: fixed_s})
                occupied = threads / cores if shared else 1
                whole[name].update({name: cycles / threads * occupied, None: fixed_s * occupied})
                energies.append((name, scale * threads * fixed_s, exponent))
                longest, threads_here = max(longest, cycles / given), threads_here + threads
            work = (
                longest * min(threads_here, cores) if shared else sum(task["cycles"][name] for task in here)
            )
            energies.append((name, scale * work, exponent - 1))
        return service
