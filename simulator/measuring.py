"""Frames that are run again outside the stream, to profile a node or to compare settings."""

import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ecomobifog.agent.mobile import events as e
from ecomobifog.agent.mobile import instructions as do
from ecomobifog.agent.mobile.passes import tasks_to_replay
from ecomobifog.agent.protocol.errors import Lost
from ecomobifog.common.typed import KnobSetting
from ecomobifog.policy.interface import Route
from ecomobifog.policy.profile import fewer_cores
from ecomobifog.results.trace import KnobComparison, SettingRun, TaskRun
from ecomobifog.simulator.workers import Job, Work
from ecomobifog.tasks.steps import result_names

if TYPE_CHECKING:
    from ecomobifog.simulator.world import World

SMALL_BYTES = 100

# A request: the node, its size, and what the node does with a function for its reply and that reply's size.
Ask = tuple[str, int, Callable[[Callable[[Any, int], None]], None]]
Passes = dict[int, list[TaskRun]]  # by sample


class _Raised(Exception):
    def __init__(self, runs: list[TaskRun]) -> None:
        super().__init__(f"{runs[-1].task} raised on {runs[-1].node}")
        self.runs = runs


def profile(world: "World", asked: do.ProfileNode) -> Generator[Ask, Any, e.Event]:
    name, truth, offers = asked.node, world.scene.nodes[asked.node], asked.offers
    offer = truth.offer
    where = {
        task: next((node for node in (name, *offers) if world.scene.may_run(task, node)), "")
        for task in world.scene.workload.graph.tasks
    }
    if not all(where.values()):
        return e.ProfilingFailed(name, None)
    tasks, top_hz = frozenset(task for task, at in where.items() if at == name), offer.steps_hz[-1]

    def at_two_speeds(samples: Sequence[int], cores: int) -> Generator[Ask, Any, tuple[Passes, Passes]]:
        fast = yield from _passes(world, asked, samples, Route(where, cores={name: cores}))
        # Where every task follows the clock, the pass at half speed would show nothing, and is left out.
        if offer.actuator != "cpufreq" or len(offer.steps_hz) == 1 or not (truth.scaling or truth.tasks):
            return fast, {}
        half_hz = min(offer.steps_hz[:-1], key=lambda step_hz: abs(step_hz - top_hz / 2))
        slowly = Route(where, {name: half_hz}, cores={name: cores})
        return fast, (yield from _passes(world, asked, samples, slowly))

    try:
        fast, slow = yield from at_two_speeds((0, *range(len(asked.samples))), offer.cores)
        own = {index: [run for run in runs if run.node == name] for index, runs in fast.items()}
        heaviest = max(own, key=lambda index: sum(run.busy_s for run in own[index]))
        narrower = {}
        for cores in fewer_cores(offer.cores, own[heaviest]):
            its_fast, its_slow = yield from at_two_speeds([heaviest], cores)
            narrower[cores] = its_fast[heaviest], its_slow.get(heaviest, [])
    except (Lost, _Raised) as error:
        return e.ProfilingFailed(name, str(error) if isinstance(error, _Raised) else None)
    passes = {index: (runs, slow.get(index, ())) for index, runs in fast.items()}
    return e.NodeProfiled(name, offer, tasks, passes, {heaviest: narrower} if narrower else {})


def compare(world: "World", asked: do.CompareSettings) -> Generator[Ask, Any, e.Event]:
    run_at = partial(_pass, world, asked.values, asked.route, world.mobile, aside=True)
    others = []
    try:
        reference = yield from run_at(())
        for setting in asked.settings:
            try:
                runs = yield from run_at(setting)
                others.append(
                    SettingRun(setting, runs, world.scene.workload.at(asked.frame, setting).quality)
                )
            except _Raised as error:
                others.append(SettingRun(setting, error.runs[:-1], None, str(error)))
    except (Lost, _Raised):
        return e.Compared(None)
    return e.Compared(KnobComparison(asked.frame, reference, others))


def _passes(
    world: "World", asked: do.ProfileNode, samples: Sequence[int], route: Route
) -> Generator[Ask, Any, Passes]:
    """Of a sample that runs twice, the faster pass counts."""
    passes: Passes = {}
    for index in samples:
        runs = yield from _pass(world, asked.samples[index], route, asked.node, (), aside=False)
        passes[index] = min(passes.get(index, runs), runs, key=lambda its: sum(run.busy_s for run in its))
    return passes


def _pass(
    world: "World", sample: e.Values, route: Route, node: str, setting: KnobSetting, aside: bool
) -> Generator[Ask, Any, list[TaskRun]]:
    """Run the app once, with all data by way of the mobile."""
    graph, where, values, runs = world.scene.workload.graph, route.placement, dict(sample), []

    def serve(at: str, job: Job, reply: Callable[[Work, int], None]) -> None:
        wanted = graph.taken_by([task for task in graph.tasks if task not in job.tasks])
        keeps = {*wanted, *(result_names(graph) if aside else ())}.intersection(job.tasks)
        world.nodes[at].measure(job, aside, lambda work: reply(work, _size_bytes(values, keeps)))

    for at, group in itertools.groupby(tasks_to_replay(graph, sample, where, node), where.__getitem__):
        tasks, offer = list(group), world.nodes[at].offer
        speed_hz, threads = route.speeds_hz.get(at, offer.steps_hz[-1]), route.cores.get(at, offer.cores)
        job = Job(tasks, values, speed_hz, threads, setting, world.shell.frames_given)
        work = yield at, _size_bytes(values, graph.taken_by(tasks)), partial(serve, at, job)
        world.shell.accountant.note_profiling(at, offer.power, work.runs)
        runs += work.runs
        if work.raised:
            raise _Raised(runs)
    return runs


def _size_bytes(values: e.Values, names: Iterable[str]) -> int:
    return SMALL_BYTES + sum(len(values.get(name, b"")) for name in names)
