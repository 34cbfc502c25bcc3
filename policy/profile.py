"""The one model: a sample of frames, what their work costs on each node, and what each link gives.

Work is in seconds of CPU time on the first node that ran the task. Whether a slow frame was heavy or its
node was slow does not matter until a move, so the frame gets the blame. Running that frame again on another
node then corrects that node's `factor`.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.knobs import Comparisons
from ecomobifog.policy.links import BULKY_BITS, LinkEstimate
from ecomobifog.results.outcome import FramePlan, Outcome
from ecomobifog.results.schema.plans import LinkRecord
from ecomobifog.results.trace import KnobComparison, TaskRun, Transfer, boosted
from ecomobifog.tasks.graph import Graph
from ecomobifog.testbed.model import Hop
from ecomobifog.testbed.offer import Offer, quota_for
from ecomobifog.testbed.power import RadioPower

# Enough to show a miss in a hundred frames.
SAMPLE_FRAMES = 256
# A shorter time is mostly noise, so it tells little of a node's speed, and is no surprise.
NOISE_S = 0.002
OUTAGE = 1e3  # the stretch of a message that never came


class Cost(NamedTuple):
    cycles: float
    fixed_s: float  # waiting, memory and the trip to the worker: the clock does not help these

    def time_s(self, speed_hz: float) -> float:
        return self.fixed_s + self.cycles / speed_hz


class Scaling(NamedTuple):
    """A task on fewer cores."""

    cost: Cost  # for each second that it takes on all of them at the top speed
    cores: float  # in use while it computes, which threads of its own can raise above the limit


@dataclass(slots=True, eq=False)
class Observation:
    """One frame of the sample. Its group is the set of tasks that were called."""

    work: dict[str, float]
    wait_s: dict[str, float]
    bits: dict[str, float]  # of the source's value, and of each result that was not skipped
    number: int = 0  # how many frames came before it
    frames: float = 1  # that it stands for
    before: float = 0.0  # the total of the frame before it
    stretch: dict[Hop, float] = field(default_factory=dict)  # of its messages' times
    # The time that neither a task nor a message explains, as in a crowded server's queue, and where it ran.
    other_s: float = 0.0
    nodes: frozenset[str] = frozenset()
    provisional: bool = False  # a lower bound, which the next frame of its group replaces
    setting: KnobSetting = ()  # of the knobs
    plan: FramePlan | None = None
    missed: int = 0  # whether it was late, and the frames that were dropped before it
    group: frozenset[str] = field(init=False)
    total: float = field(init=False)

    def __post_init__(self) -> None:
        self.group, self.total = frozenset(self.work), sum(self.work.values()) + sum(self.wait_s.values())


@dataclass(kw_only=True)
class NodeModel:
    core_hz: float  # the cycles in one second of CPU time, which is more than its clock under a quota
    top_hz: float
    quota: bool  # whether one sets its speed, which it does only for a route with one core
    tasks: frozenset[str] | None = None  # those that ran there when it was profiled, or were skipped
    per_work: dict[str, Cost] = field(default_factory=dict)
    usual: Cost  # for the tasks that were never compared with another node's
    factor: float = 1.0  # how many times slower it is than when it was first profiled
    ceiling_hz: float | None = None  # the most that it gave when it was asked for more
    ceiling_at: int = 0
    seen_at: int = 0
    rests_since_s: float = -math.inf
    heaviest: Observation | None = None  # of the frames that it has run
    cores: dict[str, float] = field(default_factory=dict)  # that each task keeps busy when it may use all
    scaling: dict[tuple[str, int], Scaling] = field(default_factory=dict)

    def cost(self, task: str, work: float, wait_s: float, cores: int | None = None) -> Cost:
        cycles, fixed_s = whole = self.per_work.get(task, self.usual)
        if cores and (scaling := self.scaling.get((task, cores))):
            cycles, fixed_s = (its * whole.time_s(self.top_hz) for its in scaling.cost)
        elif cores:  # Until that is measured, its CPU time is taken to be the same on any number.
            cycles, fixed_s = (its * self.busy_cores(task) / self.busy_cores(task, cores) for its in whole)
        return Cost(self.factor * work * cycles, self.factor * (work * fixed_s + wait_s))

    def busy_cores(self, task: str, cores: int | None = None) -> float:
        if cores and (scaling := self.scaling.get((task, cores))):
            return scaling.cores
        return min(self.cores.get(task, 1.0), cores or math.inf)

    @property
    def lacks_scaling(self) -> bool:
        """Whether a task has used several cores since the node was profiled on fewer."""
        return any(cores > 1 and (task, 1) not in self.scaling for task, cores in self.cores.items())

    def head_start(self, speed_hz: float, cores: int) -> tuple[float, float]:
        """After a rest as long, a step spends one quota at once: that CPU time, and its stretch saved."""
        share = speed_hz / self.core_hz
        return (
            (quota_for(share)[0] / 1e6, 1 / share - 1)
            if self.quota and share < 1 and cores == 1
            else (0.0, 0.0)
        )


class Replayed(NamedTuple):
    """One frame's pass through the app outside the stream, and under cpufreq a second at a lower speed."""

    known: Observation | None
    size_bytes: int
    runs: Sequence[TaskRun]
    slower: Sequence[TaskRun] = ()
    narrower: Mapping[int, tuple[Sequence[TaskRun], Sequence[TaskRun]]] = {}  # the same two, on fewer cores


def fewer_cores(cores: int, runs: Sequence[TaskRun]) -> list[int]:
    """The numbers of cores to profile on too, given one node's runs on all of them."""
    return fewer_counts(cores) if any(_busy_cores(run) > 1 for run in runs) else []


def fewer_counts(cores: int) -> list[int]:
    return [count for count in range(1, cores) if count <= 4 or count.bit_count() == 1]


def _busy_cores(run: TaskRun) -> float:
    """A short run, or one that is barely over one core, shows only noise or a library's helper thread."""
    return run.cores if run.cores > 1.1 and run.busy_s > NOISE_S else 1.0


class Profile:
    def __init__(self, graph: Graph) -> None:
        self.sample: list[Observation] = []  # oldest first
        self.nodes: dict[str, NodeModel] = {}
        self.links: dict[Hop, LinkEstimate] = {}
        self.best_bps: dict[Hop, float] = defaultdict(float)
        # The seconds for each bit of recent large messages.
        self.paces: dict[Hop, deque[float]] = defaultdict(lambda: deque(maxlen=SAMPLE_FRAMES))
        self.probed_at: dict[Hop, int] = {}  # by a probe or a frame
        self.resend_rates: dict[Hop, float] = defaultdict(float)  # the paper's NF
        self.groups: dict[frozenset[str], int] = {}  # each one's number, as a kind of frame
        self.frames = self.learned = 0  # all that were counted, and those that were measured too
        self.missed = self._missed_before = 0
        self.whole_after = 0  # the sample has every frame that was learned since this one
        self.last: Observation | None = None
        self._graph = graph
        self.called: set[tuple[str, str]] = set()  # nodes and tasks
        self.first_work: dict[str, float] = {}  # of the tasks whose first call was in the stream
        self._sent_s: dict[frozenset[str], float] = {}
        self.ruled_out: dict[KnobSetting, str] = {}  # the settings at which a task failed, and how
        self.comparisons = Comparisons()

    def take_comparison(self, comparison: KnobComparison | None) -> None:
        """The answer to each request to compare. None if it could not be made."""
        self.comparisons.add(comparison)

    def time_s(self, task: str, node: str, speed_hz: float | None = None) -> float | None:
        """The task's mean time there when it is called, by default at the top speed. None if unknown."""
        model, calls = self.nodes.get(node), [each for each in self.sample if task in each.work]
        if not (model and calls):
            return None
        return self.mean_cost(node, [task], calls).time_s(speed_hz or model.top_hz)

    def size_bytes(self, name: str) -> float | None:
        """The mean size of the source's frames or of a task's results. None if there has been none."""
        sizes = [each.bits[name] / 8 for each in self.sample if name in each.bits]
        return sum(sizes) / len(sizes) if sizes else None

    def transfer_s(self, sender: str, receiver: str, size_bytes: float) -> float | None:
        """Of one message, on the link as it was last measured. None if it never was."""
        link = self.links.get((sender, receiver))
        return link.time_s(8 * size_bytes) if link else None

    def mean_cost(self, node: str, tasks: Iterable[str], frames: Sequence[Observation]) -> Cost:
        count, costs = sum(each.frames for each in frames) or 1, []
        for task in tasks:
            work = sum(each.frames * each.work.get(task, 0) for each in frames) / count
            wait_s = sum(each.frames * each.wait_s.get(task, 0) for each in frames) / count
            costs.append(self.nodes[node].cost(task, work, wait_s))
        return Cost(sum(cost.cycles for cost in costs), sum(cost.fixed_s for cost in costs))

    def link_records(self) -> list[LinkRecord]:
        return [
            LinkRecord(
                sender=a,
                receiver=b,
                capacity_bps=k.rate_bps,
                rtt_s=k.rtt_s,
                resend_rate=self.resend_rates[a, b],
            )
            for (a, b), k in self.links.items()
        ]

    def ceiling_hz(self, node: str) -> float:
        """A hot device cools, so a ceiling is tried again after a while."""
        model = self.nodes.get(node)
        recent = model and self.frames < model.ceiling_at + 4 * SAMPLE_FRAMES
        return (model.ceiling_hz if model and recent else None) or math.inf

    def kind_of(self, tasks: Iterable[str]) -> int:
        return self.groups.setdefault(frozenset(tasks), len(self.groups) + 1)

    def take_probe(self, hop: Hop, link: LinkEstimate) -> None:
        self.links[hop], self.probed_at[hop] = link, self.frames
        self.best_bps[hop] = max(self.best_bps[hop], link.rate_bps)

    def take_profile(
        self, node: str, offer: Offer, tasks: frozenset[str], passes: Sequence[Replayed]
    ) -> list[Observation]:
        """A node has run these frames outside the stream. Returns each one's place in the sample."""
        own = [run for each in passes for run in each.runs if run.node == node]
        model = self._model(node, offer, own[0] if own else None)
        first, model.tasks, model.ceiling_hz = model.tasks is None, tasks, None
        self.called.update((node, run.task) for run in own)
        took, known = defaultdict(list), []
        for each in passes:
            known.append(seen := each.known or self._add(self._observation(each)))
            fast, slow = ({run.task: run for run in runs if run.node == node} for runs in each[2:4])
            for task, (computing_s, wait_s) in _split(list(fast.values()), offer).items():
                cost = _scalable(computing_s, fast[task], slow.get(task), offer)
                if offer.cores > 1:  # Other work on the host may hide a thread, but adds none.
                    model.cores[task] = max(_busy_cores(fast[task]), model.cores.get(task, 1))
                for cores, (narrow, narrow_slow) in each.narrower.items():
                    if model.busy_cores(task) > 1 and (run := _run_of(task, node, narrow)):
                        [(its_s, _)] = _split([run], offer).values()
                        its = _scalable(its_s, run, _run_of(task, node, narrow_slow), offer)
                        per_s = Cost(*(part / cost.time_s(model.top_hz) for part in its))
                        model.scaling[task, cores] = Scaling(per_s, _busy_cores(run))
                if task not in seen.work:  # The node that ran it first could not run this task.
                    continue
                if not seen.work[task]:
                    seen.work[task], seen.wait_s[task] = cost.cycles / model.core_hz, wait_s
                took[task].append((cost, wait_s, seen.work[task], seen.wait_s[task]))
        self._compare(model, took, first)
        for seen in known:
            self._note_seen(model, seen)
        return known

    def observe(self, outcome: Outcome) -> Observation | None:
        """Learn from a finished frame, with times on one clock."""
        plan, work, wait_s = outcome.plan, {}, {}
        assert plan
        for node in dict.fromkeys(run.node for run in outcome.runs):
            runs = [run for run in outcome.runs if run.node == node]
            model, offer = self._model(node, plan.offers[node], runs[0]), plan.offers[node]
            asked_hz, cores = plan.speeds[node].planned, plan.cores.get(node, offer.cores)
            if asked_hz and runs[0].speed_hz < 0.97 * asked_hz:  # Its clock is held down.
                model.ceiling_hz, model.ceiling_at = runs[0].speed_hz, self.frames
            quota_s, stretch = model.head_start(runs[0].speed_hz, cores)
            gained_s = min(sum(run.cpu_s for run in runs), quota_s) * stretch
            gained_s = min(gained_s, max(runs[0].start_s - model.rests_since_s, 0))
            model.rests_since_s = runs[-1].start_s + runs[-1].busy_s
            for run in runs if cores == offer.cores > 1 else ():
                if (run.task, 1) not in model.scaling:
                    model.cores[run.task] = max(_busy_cores(run), model.cores.get(run.task, 1))
            # Where steps contend for the cores, only CPU time shows a task's work.
            busy = (
                [model.busy_cores(run.task, cores) for run in runs] if plan.workers.get(node, 1) > 1 else None
            )
            for run, (computing_s, waited_s) in zip(
                runs, _split(runs, offer, gained_s, busy).values(), strict=True
            ):
                speed_hz = boosted(
                    offer.power.effective_hz, run, plan.boosted_from_hz.get(node), offer.steps_hz[-1]
                )
                work[run.task] = computing_s / model.cost(run.task, 1, 0, cores).time_s(speed_hz)
                threaded = busy and model.busy_cores(run.task, cores) > 1  # Its wait was for a core.
                wait_s[run.task] = 0.0 if threaded else waited_s / model.factor
        seen = Observation(work, wait_s, _bits(self._graph, outcome.size_bytes or 0, outcome.runs))
        calls = {(run.node, run.task) for run in outcome.runs}
        first_calls, self.called = calls - self.called, self.called | calls
        starts_s = [run.start_s for run in outcome.runs] + [each.sent_s for each in outcome.transfers]
        seen.other_s = max((outcome.end_s or 0) - min(starts_s, default=math.inf) - sum(outcome.loads_s), 0)
        seen.nodes, seen.setting, seen.plan = frozenset(plan.offers), plan.setting, plan
        seen.stretch = self.follow_links(plan, outcome.transfers)
        for hop in {*plan.rates, *(hop for lost in outcome.lost for hop in lost.plan.rates)}:
            resends = [lost for lost in outcome.lost if hop in lost.plan.rates]
            self.resend_rates[hop] += (len(resends) - self.resend_rates[hop]) / SAMPLE_FRAMES
            if any(lost.on_link for lost in resends):
                seen.stretch[hop] = OUTAGE
        self.frames, self.learned, self.missed = self.frames + 1, self.learned + 1, self.missed + outcome.late
        seen.missed, self._missed_before = self.missed - self._missed_before, self.missed
        if first_calls:  # It may have loaded or compiled something, so it is no evidence of a heavy frame.
            self.first_work |= {task: work[task] for _, task in first_calls}
            return None
        for node in {run.node for run in outcome.runs}:
            self._note_seen(self.nodes[node], seen)
        return self._add(seen)

    def observe_cut_short(self, node: str, tasks: Collection[str], took_s: float, size_bytes: int) -> None:
        """These tasks were stopped after this long, which is a lower bound on their work."""
        if model := self.nodes.get(node):
            usual = self.last.work if self.last else {}
            work = {task: usual.get(task, 0.0) for task in self._graph.tasks}
            work |= {
                t: took_s / len(tasks) / model.cost(t, 1, 0).time_s(model.top_hz) for t in work if t in tasks
            }
            bits = _bits(self._graph, size_bytes, ())
            self.learned += 1
            self._add(Observation(work, dict.fromkeys(work, 0.0), bits, provisional=True))

    def count(self, missed: bool) -> None:
        """A frame that taught nothing: it was dropped, it failed, or it was like the last."""
        self.frames, self.missed = self.frames + 1, self.missed + missed
        if self.sample:
            self.sample[-1].frames += not missed

    def follow_links(self, plan: FramePlan, transfers: Sequence[Transfer]) -> dict[Hop, float]:
        """Returns each link's stretch: what its messages took, over what it is now known to give."""
        stretch: dict[Hop, float] = {}
        for sender, receiver, outputs, size_bytes, sent_s, received_s in transfers:
            hop, ends = (sender, receiver), frozenset((sender, receiver))
            rested_s, self._sent_s[ends] = sent_s - self._sent_s.get(ends, -math.inf), received_s
            if not (outputs and (link := self.links.get(hop)) and (rate := plan.rates.get(hop))):
                continue
            held_bps = None if rate.actuator == "none" else rate.applied
            took_s, power = received_s - sent_s, plan.link_power[hop]
            if isinstance(power, RadioPower) and rested_s > power.tail_s:  # A wake-up is planned for apart.
                took_s -= min(power.wake_s, max(took_s - link.time_s(8 * size_bytes, held_bps), 0))
            ratio = link.observe(8 * size_bytes, took_s, held_bps)
            stretch[hop] = max(ratio, stretch.get(hop, 0)) if took_s > NOISE_S else 1.0
            self.probed_at[hop] = self.frames
            if 8 * size_bytes > BULKY_BITS:
                self.paces[hop].append(took_s / 8 / size_bytes)
        return stretch

    def add_remembered(self, frames: Iterable[Observation]) -> None:
        self.sample[:0] = frames

    def _add(self, seen: Observation) -> Observation:
        seen.number, seen.before, self.last = self.frames, self.last.total if self.last else seen.total, seen
        self.kind_of(seen.group)
        if any(each.provisional for each in self.sample):
            self.sample = [
                each for each in self.sample if not (each.provisional and each.group == seen.group)
            ]
        self.sample.append(seen)
        if len(self.sample) > SAMPLE_FRAMES + SAMPLE_FRAMES // 8:
            self._thin()
        return seen

    def _thin(self) -> None:
        """The commonest group loses its oldest frame, so rare ones stay. So does each one's heaviest."""
        counts, heaviest = Counter(each.group for each in self.sample), set(self._heaviest())
        surplus = Counter[frozenset[str]]()
        for _ in range(len(self.sample) - SAMPLE_FRAMES):
            [(group, _)] = (counts - surplus).most_common(1)
            surplus[group] += 1
        kept = []
        for each in self.sample:
            if surplus[each.group] and (each not in heaviest or counts[each.group] == 1):
                surplus[each.group] -= 1
                self.whole_after = max(self.whole_after, each.number)
            else:
                kept.append(each)
        self.sample = kept

    def _heaviest(self) -> Iterator[Observation]:
        yield from {each.group: each for each in sorted(self.sample, key=lambda each: each.total)}.values()

    def _note_seen(self, model: NodeModel, seen: Observation) -> None:
        model.seen_at = self.frames
        if model.heaviest is None or seen.total > model.heaviest.total:
            model.heaviest = seen

    def _model(self, node: str, offer: Offer, run: TaskRun | None) -> NodeModel:
        if (model := self.nodes.get(node)) is None:
            top_hz = offer.power.effective_hz(offer.steps_hz[-1])
            core_hz = offer.power.effective_hz(run.speed_hz) / min(run.share, 1) if run else top_hz
            model = NodeModel(
                core_hz=core_hz, top_hz=top_hz, quota=offer.actuator == "cgroup", usual=Cost(core_hz, 0)
            )
            self.nodes[node] = model
        return model

    def _observation(self, replayed: Replayed) -> Observation:
        """Of a frame that is new. `take_profile` fills in the work."""
        tasks = dict.fromkeys((run.task for run in replayed.runs), 0.0)
        seen = Observation(dict(tasks), tasks, _bits(self._graph, replayed.size_bytes, replayed.runs))
        seen.total = sum(run.cpu_s for run in replayed.runs)
        return seen

    @staticmethod
    def _compare(
        model: NodeModel, took: Mapping[str, Sequence[tuple[Cost, float, float, float]]], first: bool
    ) -> None:
        """By task, `took` has each call's cost and wait on this node, and its work and wait in the sample."""

        def per_work(calls: Sequence[tuple[Cost, float, float, float]], prior: Cost) -> Cost:
            work = sum(call[2] for call in calls) + NOISE_S
            cycles = sum(call[0].cycles for call in calls) + NOISE_S * prior.cycles
            return Cost(
                cycles / work, (sum(call[0].fixed_s for call in calls) + NOISE_S * prior.fixed_s) / work
            )

        calls = [(task, *call) for task, its in took.items() for call in its]
        if first:
            model.usual = per_work([call[1:] for call in calls], model.usual)
            model.per_work = {task: per_work(its, model.usual) for task, its in took.items()}
            return
        measured_s = sum(cost.time_s(model.top_hz) + wait_s for _, cost, wait_s, _, _ in calls)
        expected_s = sum(
            model.cost(task, work, wait_s).time_s(model.top_hz) for task, _, _, work, wait_s in calls
        )
        model.factor *= (measured_s + NOISE_S) / (expected_s + NOISE_S)


def _bits(graph: Graph, size_bytes: int, runs: Sequence[TaskRun]) -> dict[str, float]:
    return {graph.source: 8.0 * size_bytes} | {r.task: 8.0 * r.output_bytes for r in runs if r.output_bytes}


def _run_of(task: str, node: str, runs: Sequence[TaskRun]) -> TaskRun | None:
    return next((run for run in runs if (run.task, run.node) == (task, node)), None)


def _split(
    runs: Sequence[TaskRun], offer: Offer, head_start_s: float = 0.0, cores: Sequence[float] | None = None
) -> dict[str, tuple[float, float]]:
    """Each task's computing and waiting on one node. Under a quota, exactly the CPU time stretches."""
    if not runs:
        return {}
    # With several threads the CPU time exceeds the time that passed.
    threaded = offer.cores > 1 or runs[0].share >= 1
    cores = cores or [_busy_cores(run) if threaded else 1 for run in runs]
    computing_s = [run.cpu_s / min(run.share, 1) / its for run, its in zip(runs, cores, strict=True)]
    # As if it had waited for all of its CPU time, so that the figures hold at any other speed.
    busy_s, total_s = sum(run.busy_s for run in runs) + head_start_s, sum(computing_s)
    # A quota's pauses fall on whichever task is running, so only the sum of the waits is real.
    waits_s = [max(run.busy_s - its_s, 1e-9) for run, its_s in zip(runs, computing_s, strict=True)]
    real = max(busy_s - total_s, 0) / sum(waits_s)
    return {
        run.task: (its_s, wait_s * real)
        for run, its_s, wait_s in zip(runs, computing_s, waits_s, strict=True)
    }


def _scalable(computing_s: float, fast: TaskRun, slow: TaskRun | None, offer: Offer) -> Cost:
    """Under cpufreq, time spent waiting on memory counts as CPU time but does not follow the clock."""
    fast_hz = offer.power.effective_hz(fast.speed_hz)
    slow_hz = offer.power.effective_hz(slow.speed_hz) if slow else fast_hz
    if slow is None or slow_hz > 0.9 * fast_hz:  # Another clone may hold the host's frequency up.
        return Cost(computing_s * fast_hz, 0.0)
    cycles = min(max((slow.busy_s - fast.busy_s) / (1 / slow_hz - 1 / fast_hz), 0), computing_s * fast_hz)
    return Cost(cycles, max(computing_s - cycles / fast_hz, 0))
