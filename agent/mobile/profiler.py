"""Keep the profile: learn from each frame, and measure what is unknown or what the policy asks about."""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.instructions import Handlers, Outputs
from ecomobifog.agent.mobile.view import View
from ecomobifog.agent.protocol.liveness import EAGER_S
from ecomobifog.common.typed import KnobSetting
from ecomobifog.common.units import counted, format_quantity
from ecomobifog.policy.history import History, resume
from ecomobifog.policy.links import LinkEstimate
from ecomobifog.policy.profile import Observation, Replayed
from ecomobifog.results.outcome import Outcome
from ecomobifog.tasks.graph import Graph, knob_text
from ecomobifog.tasks.steps import allows
from ecomobifog.testbed.model import Hop

# After a failure, a measurement is tried again soon, and then ever more rarely.
SOON_S, RARELY_S = 5.0, 120.0
# Learning from a frame takes a good part of a very short frame's time, so those are sampled this far apart.
SLIGHT_S, ROUTINE_S = 0.005, 0.05
MOST_REPLAYS = 3
# A comparison and a measurement would disturb each other, but either may be slow. So one waits this long.
GIVE_WAY_S = 1.0


class _Replay(NamedTuple):
    values: e.Values
    setting: KnobSetting  # at which those were made
    seen: Observation | None = None


def knobs_behind(graph: Graph) -> dict[str, frozenset[str]]:
    """The knobs that can change each task's result within one frame."""
    behind: dict[str, frozenset[str]] = {}
    for name, task in graph.tasks.items():
        sharing = [other for other in behind if set(task.states) & set(graph.tasks[other].states)]
        behind[name] = frozenset(task.knobs).union(*(behind.get(its, ()) for its in (*task.inputs, *sharing)))
    return behind


class Profiler:
    """It measures one thing at a time, so that measurements do not disturb each other."""

    def __init__(self, view: View) -> None:
        self.first_probes: dict[Hop, e.LinkProbed] = {}
        self.narrowed: dict[str, e.NodeProfiled] = {}  # each node's newest profile on fewer cores too
        self._view, self._profile = view, view.profile
        self._active = self._first_done = False
        self._awaited = ""  # the pinned task's node that the log has last named
        self._history: History | None = None
        # Frames to run again: the source's first, and then the newest of each group.
        self._replays: dict[object, _Replay] = {}
        self._replaying: Sequence[tuple[object, _Replay]] = ()
        self._measuring: str | Hop | None = None
        self._wanted: dict[str | Hop, None] = {}
        self._failed: dict[str | Hop, tuple[float, float]] = {}  # when each is due again, and after what wait
        self._forgotten: dict[Hop, LinkEstimate] = {}
        self._redialled_s: dict[str, float] = {}  # the servers whose connections died idle
        self._hedged: tuple[int, Observation] | None = None
        self._routine_until_s = 0.0
        self._to_compare: deque[e.CompareWanted] = deque()
        self._comparing = False
        self._newest: e.FrameDone | None = None
        self._busy_since_s = -math.inf  # with a measurement or a comparison
        self._refused: dict[KnobSetting, str | None] = {}  # the node, of each setting that is ruled out

    def handlers(self) -> Handlers:
        return {
            e.SamplesTaken: self._on_samples,
            e.Stopped: self._on_stopped,
            e.Tick: lambda event, now_s: self._measure_next(now_s),
            e.ServerJoined: self._on_joined,
            e.ConnectionChanged: self._on_connection,
            e.MeasureWanted: self._on_wanted,
            e.CompareWanted: self._on_compare_wanted,
            e.Compared: self._on_compared,
            e.SettingFailed: self._on_setting_failed,
            e.ServerLost: self._on_server_lost,
            e.BackhaulLost: lambda event, now_s: self._forget_links(*event.hop),
            e.ServerFailed: self._on_server_failed,
            e.NodeProfiled: self._on_profiled,
            e.LinkProbed: self._on_probed,
            e.ProfilingFailed: self._on_failed,
            e.FrameDone: self._on_frame,
            e.BeatenAttemptTraced: self._on_beaten,
        }

    def _on_samples(self, taken: e.SamplesTaken, now_s: float) -> Outputs:
        self._replays = {n: _Replay(its, self._view.best_setting) for n, its in enumerate(taken.samples)}
        self._active, self._history = self._view.setup.policy.profiles, taken.history
        yield from self._measure_next(now_s) if self._active else [e.FirstProfileDone()]

    def _on_stopped(self, event: e.Stopped, now_s: float) -> None:
        self._active, self._newest = False, None

    def _on_connection(self, changed: e.ConnectionChanged, now_s: float) -> None:
        if changed.died_idle:
            self._redialled_s[changed.server] = now_s

    def _on_joined(self, joined: e.ServerJoined, now_s: float) -> Outputs:
        if now_s < self._redialled_s.get(joined.server, -math.inf) + EAGER_S and self._first_done:
            self._profile.links |= {
                hop: link for hop, link in self._forgotten.items() if joined.server in hop
            }
            yield e.ReviewWanted(f"{joined.server} is in reach again")
        yield from self._measure_next(now_s)

    def _on_wanted(self, wanted: e.MeasureWanted, now_s: float) -> Outputs:
        self._wanted[wanted.what] = None
        yield from self._measure_next(now_s)

    def _on_compare_wanted(self, wanted: e.CompareWanted, now_s: float) -> Outputs:
        self._to_compare.append(wanted)
        yield from self._compare_next(now_s)

    def _compare_next(self, now_s: float) -> Outputs:
        if self._comparing or (self._measuring and now_s < self._busy_since_s + GIVE_WAY_S):
            return
        if self._to_compare and (done := self._newest):
            view, wanted, self._comparing = self._view, self._to_compare.popleft(), True
            route, behind, self._busy_since_s = wanted.route, knobs_behind(view.graph), now_s
            if route and view.offers().keys() >= set(route.placement.values()):
                values = {name: value for name, value in done.values.items() if not behind.get(name)}
                route = replace(route, placement=dict.fromkeys(behind, view.mobile) | dict(route.placement))
                runs = [run for run in done.outcome.runs if not behind[run.task]]
                yield do.CompareSettings(done.outcome.frame, values, route, wanted.settings, runs)
            else:
                yield e.Compared(None)

    def _on_compared(self, compared: e.Compared, now_s: float) -> Outputs:
        self._comparing = False
        for other in compared.comparison.others if compared.comparison else ():
            if other.quality is None:
                yield from self._on_setting_failed(e.SettingFailed(other.setting, other.error), now_s)
        self._profile.take_comparison(compared.comparison)
        yield from self._measure_next(now_s)

    def _on_setting_failed(self, failed: e.SettingFailed, now_s: float) -> Outputs:
        if failed.setting != self._view.best_setting and failed.setting not in self._profile.ruled_out:
            self._profile.ruled_out[failed.setting] = failed.why
            self._refused[failed.setting] = failed.refused_by
            knobs = {name: knob_text(its) for name, its in self._view.graph.values_of(failed.setting).items()}
            text = f"the setting {' '.join(map('='.join, knobs.items()))} is left out"
            yield do.Log("setting-failed", f"{text}: {failed.why}", {"knobs": knobs}, warning=True)
            yield e.ReviewWanted(text)

    def _on_server_lost(self, lost: e.ServerLost, now_s: float) -> None:
        """If it refused a plan, the cause may have been its own and not the setting's."""
        self._forget_links(lost.server)
        for setting in [setting for setting, node in self._refused.items() if node == lost.server]:
            del self._profile.ruled_out[setting], self._refused[setting]

    def _on_frame(self, done: e.FrameDone, now_s: float) -> Outputs:
        outcome, profile = done.outcome, self._profile
        if outcome.status == "done" and self._view.graph.knobs:
            self._newest = done
            yield from self._compare_next(now_s)
        for _ in range(done.dropped):
            profile.count(missed=True)
        if outcome.status != "done":
            if outcome.lost and (lost := outcome.lost[-1]).hung_on:
                tasks = [task for task, node in lost.plan.placement.items() if node == lost.hung_on]
                profile.observe_cut_short(
                    lost.hung_on, tasks, lost.end_s - lost.start_s, outcome.size_bytes or 0
                )
            profile.count(missed=False)
        elif self._teaches_nothing(outcome, now_s):
            profile.count(missed=outcome.late)
        else:
            ceilings_hz = [profile.ceiling_hz(node) for node in self._view.testbed.nodes]
            seen = profile.observe(outcome)
            self._hedged = (outcome.frame, seen) if seen and outcome.hedged else self._hedged
            if self._active and seen and outcome.plan:
                if 0 in self._replays:
                    self._replays = {}
                self._replays[seen.group] = _Replay(done.values, outcome.plan.setting, seen)
                if len(self._replays) > MOST_REPLAYS:  # The heaviest tell most about a node.
                    del self._replays[min(self._replays, key=self._total_of)]
            for node, before_hz in zip(self._view.testbed.nodes, ceilings_hz, strict=True):
                if (now_hz := profile.ceiling_hz(node)) != before_hz:
                    gives = (
                        f"gives only {format_quantity(now_hz, 'Hz')}"
                        if now_hz < math.inf
                        else "may give more again"
                    )
                    yield e.ReviewWanted(f"{node} {gives}")

    def _total_of(self, key: object) -> float:
        return seen.total if (seen := self._replays[key].seen) else 0.0

    def _teaches_nothing(self, outcome: Outcome, now_s: float) -> bool:
        """A state that had seen the frame answered with no work, or the frame is as slight as the last."""
        if outcome.lost and self._view.testbed.state_homes and not any(lost.hung_on for lost in outcome.lost):
            return True
        slight = (outcome.time_s or 0) < SLIGHT_S and not (outcome.lost or outcome.late)
        last = self._profile.last if slight and now_s < self._routine_until_s else None
        if last and self._profile.groups[last.group] == outcome.kind:
            return True
        self._routine_until_s = now_s + ROUTINE_S if slight else 0.0
        return False

    def _on_beaten(self, beaten: e.BeatenAttemptTraced, now_s: float) -> None:
        """Without this, a link that always loses the race would never show how slow it is."""
        stretch = self._profile.follow_links(beaten.plan, beaten.transfers)
        if self._hedged and self._hedged[0] == beaten.frame:
            self._hedged[1].stretch |= stretch

    def _on_server_failed(self, failed: e.ServerFailed, now_s: float) -> None:
        if failed.broken:
            self._profile.nodes.pop(failed.server, None)

    def _forget_links(self, *ends: str) -> None:
        """A link that comes back may not be the link that left."""
        for hop in [hop for hop in self._profile.links if set(ends) <= set(hop)]:
            self._forgotten[hop] = self._profile.links.pop(hop)
            self._failed.pop(hop, None)

    def _measure_next(self, now_s: float) -> Outputs:
        gives_way = self._comparing and now_s < self._busy_since_s + GIVE_WAY_S
        if self._active and not (self._measuring or gives_way):
            yield from self._measure(now_s)
        yield from self._compare_next(now_s)

    def _measure(self, now_s: float) -> Outputs:
        view, profile, offers = self._view, self._profile, self._view.offers()
        # To profile any node, the whole app must run.
        missing = [
            f"{task.on}, to which task {name} is pinned"
            for name, task in view.graph.tasks.items()
            if not any(allows(task.on, node, offer.tier) for node, offer in offers.items())
        ]
        if missing and not self._first_done:
            if missing[0] != self._awaited:
                self._awaited = missing[0]
                yield do.Log("waiting", f"waiting for {missing[0]}", warning=True)
            return
        hops = [
            hop
            for hop in itertools.permutations(offers, 2)
            if view.mobile in hop or view.membership.linked(*hop)
        ]
        due: list[str | Hop] = [
            *(
                n
                for n in (() if missing else offers)
                if n in self._wanted or n not in profile.nodes or profile.nodes[n].tasks is None
            ),
            *(hop for hop in hops if hop in self._wanted or hop not in profile.links),
        ]
        self._measuring = what = next((it for it in due if now_s >= self._failed.get(it, (0, 0))[0]), None)
        self._busy_since_s = now_s if what and not self._to_compare else self._busy_since_s
        if isinstance(what, str):
            # For a node that is only checked again, the heaviest frame is enough.
            keys = sorted(self._replays, key=self._total_of)[-1:] if what in self._wanted else self._replays
            replays = [self._replays[key] for key in keys]
            self._replaying = list(zip(keys, replays, strict=True))
            # Frames wait for each pass, and how a task scales does not change as its node's speed does.
            model = profile.nodes.get(what)
            is_new = model is None or model.tasks is None or model.lacks_scaling
            yield do.ProfileNode(
                what, offers, [its.values for its in replays], [its.setting for its in replays], is_new
            )
        elif what:
            yield do.ProbeLink(what, view.cap_bps(what))
        elif not self._first_done:
            self._first_done = True
            if self._history:
                resume(profile, self._history)
            yield e.FirstProfileDone()

    def _measured(self, what: str | Hop, news: str | None, now_s: float) -> Outputs:
        self._measuring = None
        self._wanted.pop(what, None)
        if news:
            self._failed.pop(what, None)
            if self._first_done:
                yield e.ReviewWanted(f"a new measurement: {news}")
        yield from self._measure_next(now_s)

    def _on_failed(self, failed: e.ProfilingFailed, now_s: float) -> Outputs:
        what = failed.what
        if failed.why:
            yield do.Log(
                "profile-failed", f"cannot profile {what} yet: {failed.why}", {"node": what}, warning=True
            )
        if failed.why or (not isinstance(what, str) and set(what) <= self._view.offers().keys()):
            wait_s = min(2 * self._failed.get(what, (0, SOON_S / 2))[1], RARELY_S)
            self._failed[what] = now_s + wait_s, wait_s
        yield from self._measured(what, None, now_s)

    def _on_probed(self, event: e.LinkProbed, now_s: float) -> Outputs:
        (sender, receiver), probed, testbed = event.hop, event.probed, self._view.testbed
        text = f"the link {sender} → {receiver} gives {format_quantity(probed.rate_bps, 'bit/s')}"
        if probed.rate_bps > 0 and set(event.hop) <= self._view.offers().keys():
            pause_s = testbed.period_s or testbed.deadline_s
            self._profile.take_probe(
                event.hop, LinkEstimate(probed.rate_bps, max(probed.rtt_s, 0), probed.restarts, pause_s)
            )
            self.first_probes.setdefault(event.hop, event)
            facts = {
                "sender": sender,
                "receiver": receiver,
                "rate_bps": probed.rate_bps,
                "rtt_s": probed.rtt_s,
            }
            yield do.Log("link-probed", f"{text}, round trip {format_quantity(probed.rtt_s, 's')}", facts)
        yield from self._measured(
            event.hop, text if (receiver, sender) in self._profile.links else None, now_s
        )

    def _on_profiled(self, event: e.NodeProfiled, now_s: float) -> Outputs:
        node, profile, source = event.node, self._profile, self._view.graph.source
        if event.narrower:
            self.narrowed[node] = event
        asked = [self._replaying[index] for index in event.passes]
        passes = [
            Replayed(replay.seen, len(replay.values[source]), *runs, event.narrower.get(index, {}))
            for (_, replay), (index, runs) in zip(asked, event.passes.items(), strict=True)
        ]
        for (key, replay), seen in zip(
            asked, profile.take_profile(node, event.offer, event.tasks, passes), strict=True
        ):
            if replay.seen is None and key in self._replays:
                self._replays[key] = replay._replace(seen=seen)
        times_s = {
            t: its for t in self._view.graph.tasks if t in event.tasks and (its := profile.time_s(t, node))
        }
        total = format_quantity(sum(times_s.values()), "s")
        text = f"{node} runs {counted(len(times_s), 'task')} in {total} at its top speed"
        yield do.Log("node-profiled", text, {"node": node, "time_s_by_task": times_s})
        yield from self._measured(node, text, now_s)
