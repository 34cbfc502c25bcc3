"""Seeded schedules of overlapping faults, and what must hold through all of them."""

import itertools
import random
from dataclasses import replace
from functools import partial

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile.profiler import knobs_behind
from ecomobifog.policy.interface import Forecast, Policy, Route
from ecomobifog.policy.simple import can_take
from ecomobifog.policy.view import Compare
from simulator.apps import ModelApp
from simulator.world import World, scene_of

GRAPHS = [
    {"a": ["frame"], "b": ["a"]},
    {"a": ["frame"], "b": ["a"], "c": ["b", "frame"]},
    {"a": ["frame"], "b": ["frame"], "c": ["a", "b"]},
    # With skips, last results and states, as ModelApp spells them.
    {"a": ["frame"], "b": ["a", "b"], "c": ["b?", "frame", "c"]},
    {"a": ["frame"], "b": ["frame", "b"], "c": ["a", "b?"], "d": ["c?", "b?", "frame"]},
    {"a": ["frame", "@s"], "b": ["a"], "c": ["b?", "frame", "c"]},
    {"a": ["frame"], "b": ["a", "@s"], "c": ["b"], "d": ["c", "@s"]},
    {"a": ["frame", "@s"], "b": ["frame", "@t"], "c": ["frame"], "d": ["a?", "b?", "c"], "e": ["a", "frame"]},
    # With knobs and a second source.
    {"sound": [], "a": ["frame", "%k"], "b": ["sound"], "c": ["a", "b?", "c"]},
    {"sound": [], "a": ["frame", "sound?", "@s"], "b": ["a", "%k"], "c": ["b", "sound?", "%m"]},
    {"a": ["frame", "%k"], "b": ["a", "@s"], "c": ["frame", "%m"]},
]
OTHER_SERVER = {"fog": "cloud", "cloud": "fog"}
FAULTS_WITHIN_S, LONGEST_FAULT_S = 5.0, 6.0
# Silence takes 3 s to notice, and the mobile alone is slow. The last-resort timeout is far beyond this.
LONGEST_PAUSE_S = 7.0
# A hung worker that has a state, or whose frame has hung before, gets all of its 5 s, and half as much again
# at a lower speed. Its frame must then still run.
FOR_A_HANG_S = 3.0
# A probe that is sent into a dead backhaul takes 20 s to fail, and holds up the others.
RECOVERY_S = 40.0


class Preferences(Policy):
    """Puts each task on the first node of its list that is in reach, and hedges on the mobile. It stands in
    for the planner, which takes milliseconds, where only the variety of routes matters.

    With `in_turn`, the servers change places on every other frame. It turns the knobs, and compares them.
    """

    def __init__(self, preferences, workers=None, in_turn=False):
        self.preferences, self.workers, self.in_turn = preferences, workers or {}, in_turn

    def route(self, frame, testbed):
        swaps = OTHER_SERVER if self.in_turn and frame.number % 2 else {}
        for left_out in ((), ("cloud",), ("fog",), OTHER_SERVER):
            usable = testbed.nodes.keys() - left_out
            placement = {
                task: next(node for n in nodes if (node := swaps.get(n, n)) in usable)
                for task, nodes in self.preferences.items()
            }
            if can_take(placement := placement | testbed.state_homes, testbed):
                break
        remote = {task for task, node in placement.items() if node != testbed.mobile}
        setting = (frame.number // 2 % 3,) * len(testbed.knobs)
        knobs = {} if setting in testbed.profile.ruled_out else testbed.graph.values_of(setting)
        stateless = not any(testbed.graph.tasks[task].states for task in remote)
        second = Route({}, knobs=knobs) if remote and stateless else None
        speeds_hz = {node: testbed.nodes[node].steps_hz[-1 - frame.number % 2] for node in placement.values()}
        forecast = Forecast(remote_s=0.6, longest_s=0.8)
        if knobs and frame.number % 7 == 3:
            testbed.requests.append(Compare(Route(placement), ((1,) * len(knobs),)))
        return Route(
            placement,
            speeds_hz,
            boost_after_s={} if self.workers else dict.fromkeys(speeds_hz, 0.02),
            workers={node: count for node, count in self.workers.items() if node in speeds_hz},
            knobs=knobs,
            second=second,
            forecast=forecast,
        )


class Schedule:
    """One seed's app, discipline, favourite placement and faults."""

    def __init__(self, seed, planned=False):
        self.planned = planned
        self.random = rng = random.Random(seed)
        scheduling = rng.choice(["sts", "pts", "dataflow", "dataflow"])
        self._dataflow = scheduling == "dataflow"
        app = ModelApp(rng.choice(GRAPHS), work_s=self._work_s, skips=self._skips, raises=self._raises)
        preferences = {task: rng.sample(["mobile", "fog", "cloud"], 3) for task in app.graph.tasks}
        preferences |= {task: ["mobile"] for task in app.graph.second_sources}
        for first, *others in app.graph.state_groups().values():
            preferences |= dict.fromkeys(others, preferences[first])
        self._skipping = set(rng.sample(list(app.graph.tasks), rng.randint(0, 2)))
        self.favourite = {task: nodes[0] for task, nodes in preferences.items()}
        app.graph = replace(app.graph, features=("skip",) * bool(self._skipping))
        scene = scene_of(app, seed, period_s=rng.choice([0.3, 0.5, 0.7]))
        for node in scene.nodes.values():
            node.offer = replace(node.offer, cores=rng.randint(1, 3))
        workers = {node: rng.randint(1, 4) for node in scene.nodes if self._dataflow}
        self.world = World(
            app,
            seed,
            scene=scene,
            policy=None if planned else Preferences(preferences, workers, in_turn=rng.random() < 0.4),
            deadline_s=2.0,
            task_timeout_s=5.0,
            scheduling=scheduling,
            service=rng.choice(["seq", "seq", "seq" if self._dataflow else "wps"]),
            quality=0.8 if app.graph.knobs else None,
        )
        self.faults = []  # when each began, and its name
        self.raised = self.worker_deaths = 0
        self.calm_from_s, self.worker_failures_s = 0.0, []

    def _work_s(self, task, frame):
        """Under dataflow some are long, so that later frames and other branches overtake them."""
        return (0.005, 0.02, 0.005, 0.02, 0.08)[(frame * 3 + ord(task[0])) % 5] if self._dataflow else 0.03

    def _raises(self, task, frame, setting):
        return bool(self.world.app.graph.tasks[task].knobs) and 2 in setting and frame > 8

    def _skips(self, task, frame):
        return task in self._skipping and (frame * 7 + ord(task[0])) % 5 < 2

    def play(self):
        """Raises AssertionError if a promise is broken."""
        world, rng, clock = self.world, self.random, self.world.clock
        kinds = [
            self.kill_agent,
            self.freeze_agent,
            self.kill_broker,
            self.cut_link,
            self.stall_link,
            self.lose_message,
            self.fail_worker,
        ]
        # Most strike a running stream, and some its start.
        if rng.random() < 0.75:
            clock.run_until(lambda: world.outcomes)
        start_s = rng.uniform(0, 1) if world.outcomes else rng.uniform(0, 15)
        for _ in range(rng.randint(2, 5)):
            at_s, lasts_s = start_s + rng.uniform(0, FAULTS_WITHIN_S), rng.uniform(0.05, LONGEST_FAULT_S)
            clock.after(at_s, self._begin, rng.choice(kinds), lasts_s)
            self.calm_from_s = max(self.calm_from_s, clock.now_s + at_s + lasts_s)
        clock.run_until(lambda: clock.now_s > self.calm_from_s)
        clock.run_until(lambda: self._recovered() or clock.now_s > self.calm_from_s + RECOVERY_S)
        assert self._recovered(), "the stream did not return to its favourite placement"
        world.shell.frames = world.shell.frames_given
        give_up_s = clock.now_s + RECOVERY_S
        clock.run_until(lambda: world.shell.ended or clock.now_s > give_up_s)
        assert world.shell.ended, "the stream did not end"
        self._check_frames()
        self._check_pauses()

    def kill_agent(self, lasts_s):
        node = self.world.nodes[self.random.choice(self.world.servers)]
        node.deaths, node.router = node.deaths + 1, None
        self.world.clock.after(lasts_s, self._restart_agent, node)
        for (sender, _), wire in self.world.wires.items():
            if sender == node.name:
                wire._sent += 1  # a new boot id, which the receiver takes for a gap
        if not self.world.wires[node.name, "mobile"].outages:  # Its broker tells of its will.
            self.world.clock.after(0.01, self.world.shell.tell, e.ServerFailed(node.name, "its agent ended"))
        return node.name

    def _restart_agent(self, node):
        """It announces itself, and its new session asks the mobile for a ping."""
        node.deaths -= 1
        self.world.send(node.name, "mobile", 100, self.world.shell.tell, e.PingWanted([node.name]))

    def freeze_agent(self, lasts_s):
        node = self.world.nodes[self.random.choice(self.world.servers)]
        node.frozen_until_s = max(node.frozen_until_s, self.world.clock.now_s + lasts_s)
        return node.name

    def kill_broker(self, lasts_s):
        world, server = self.world, self.random.choice(self.world.servers)
        self._outage(("mobile", server), lasts_s)
        if server == "cloud":  # The fog dials the cloud's broker.
            self._outage(("fog", "cloud"), lasts_s)
        world.shell.tell(e.ConnectionChanged(server, "its broker is gone"))
        world.clock.after(lasts_s, world.shell.tell, e.ConnectionChanged(server, None))
        return server

    def cut_link(self, lasts_s):
        self._outage(ends := self.random.choice(list(self.world.wires)), lasts_s)
        return ends

    def stall_link(self, lasts_s):
        """For no longer than the mobile would wait before it dialled again."""
        wire = self.world.wires[hop := self.random.choice(list(self.world.wires))]
        wire.stalled_until_s = self.world.clock.now_s + lasts_s / 2
        return hop

    def lose_message(self, lasts_s):
        self.world.wires[hop := self.random.choice(list(self.world.wires))].to_lose += self.random.randint(
            1, 3
        )
        return hop

    def fail_worker(self, lasts_s):
        node = self.world.nodes[self.random.choice(list(self.favourite.values()))]
        node.next_failure = self.random.choice(["crashed", "hung", "raised"])
        if "_work" not in vars(node):
            node._work = partial(self._note_failure, node, node._work)
        self.raised += node.next_failure == "raised"
        self.worker_deaths += node.next_failure != "raised"
        return node.name, node.next_failure

    def _note_failure(self, node, work, *step):
        self.worker_failures_s += [self.world.clock.now_s] * bool(node.next_failure)
        work(*step)

    def _begin(self, fault, lasts_s):
        self.faults.append((self.world.clock.now_s, f"{fault.__name__} {fault(lasts_s)} for {lasts_s:.2f} s"))

    def _outage(self, ends, lasts_s):
        for wire in (self.world.wires[ends], self.world.wires[ends[::-1]]):
            wire.outages += 1
            self.world.clock.after(lasts_s, lambda wire=wire: setattr(wire, "outages", wire.outages - 1))

    def _recovered(self):
        outcome = self.world.outcomes[-1][1] if self.world.outcomes else None
        done = outcome and outcome.status == "done" and outcome.start_s > self.calm_from_s
        if done and (self.planned or self.world.app.graph.state_groups()):  # A state stays where it was put.
            return len(self.world.shell.core.membership.offers()) == 2
        swaps = OTHER_SERVER if done and outcome.frame % 2 and self.world.setup.policy.in_turn else {}
        return done and outcome.plan.placement == {t: swaps.get(n, n) for t, n in self.favourite.items()}

    def _check_frames(self):
        app, outcomes = self.world.app, [outcome for _, outcome in self.world.outcomes]
        numbers = [outcome.frame for outcome in outcomes]
        assert numbers == self.world.taken, "uncounted, repeated or out of order"
        assert not self.world.shell.core.routing.errors, "the policy failed"
        done = [outcome for outcome in outcomes if outcome.status == "done"]
        results = [[outcome.results[name] for name in app.results] for outcome in done]
        settings = {outcome.frame: outcome.plan.setting for outcome in done}
        # A state sees frames once at most and in order. Unless a loss is told, all is as in one process.
        assert all(log == sorted(set(log)) for log in app.state_logs), (
            "a state saw a frame twice, or too late"
        )
        right = list(app.values_in_one_process(settings, settings))
        is_right = results == [[values[name] for name in app.results] for values in right]
        if not app.graph.state_groups():
            assert is_right, "a wrong result"
        elif len(done) == len(outcomes) and not (
            self.world.events("state-lost") or self._mixes_settings(done)
        ):
            assert is_right, "a state was lost silently"
        for outcome, values in zip(done, right, strict=True):
            called = [task for task in app.graph.tasks if not app.is_skipped(task, values)]
            assert sorted(run.task for run in outcome.runs) == sorted(called), (
                f"frame {outcome.frame} lacks a call's record, or has one twice"
            )
        # A frame fails if a task raises, or if it is so unlucky that its worker dies twice.
        assert len(outcomes) - len(done) <= self.raised + self.worker_deaths // 2, (
            "a frame was lost needlessly"
        )
        assert all(outcome.reason for outcome in outcomes if outcome.status != "done"), (
            "a failure has no reason"
        )

    def _mixes_settings(self, done):
        """A state answers a frame that runs again as it did the first time, which was at another setting."""
        graph = self.world.app.graph
        return any(knobs and graph.tasks[task].states for task, knobs in knobs_behind(graph).items()) and any(
            lost.plan.setting != outcome.plan.setting for outcome in done for lost in outcome.lost
        )

    def _check_pauses(self):
        """From the first result on, each pause ends soon after the last fault that struck in it."""
        results_s = [at_s for at_s, _ in self.world.outcomes]
        struck_s = [at_s for at_s, _ in self.faults] + self.worker_failures_s
        longest_s = LONGEST_PAUSE_S + FOR_A_HANG_S * bool(self.worker_deaths)
        for before_s, after_s in itertools.pairwise(results_s):
            since_s = max([before_s, *(at_s for at_s in struck_s if at_s < after_s)])
            assert after_s - since_s < longest_s, f"no result came for {after_s - since_s:.1f} s"

    def story(self):
        lines = [(at_s, f"FAULT {name}") for at_s, name in self.faults]
        lines += [(at_s, line.text) for at_s, line in self.world.lines]
        lines += [(at_s, f"frame {o.frame} {o.status} {o.reason}") for at_s, o in self.world.outcomes]
        stream = self.world.shell.core.view.options.stream
        head = f"{stream.scheduling}, {stream.service}, favourite placement {self.favourite}"
        return "\n".join(
            [head, *(f"{at_s:9.3f} {text}" for at_s, text in sorted(lines, key=lambda line: line[0]))]
        )
