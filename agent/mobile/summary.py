"""A run's summary, as the state machines and the accounts know it. The shell adds what hosts report."""

import itertools
from collections import Counter
from dataclasses import asdict, replace

from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.events import NodeProfiled
from ecomobifog.common.addresses import without_passwords
from ecomobifog.policy.loading import strategy_label
from ecomobifog.results.accountant import Accountant
from ecomobifog.results.schema.nodes import NodeRecord, OfferRecord
from ecomobifog.results.schema.plans import PlanRecord, link_power_record
from ecomobifog.results.schema.replay import CostsRecord, ProbeRecord, ReplayRecord, TaskRecord
from ecomobifog.results.schema.summary import (
    ACCOUNTING,
    AllOnMobile,
    GraphRecord,
    KindRecord,
    RunSummary,
    battery_life,
)
from ecomobifog.results.tally import KindTally, Tally
from ecomobifog.results.trace import TaskRun
from ecomobifog.results.writer import setting_text
from ecomobifog.tasks.graph import Graph


def summarise(
    core: Core, tally: Tally, accountant: Accountant, began_s: float, began_unix_s: float
) -> RunSummary:
    view, installer = core.view, core.installer
    options, stream, plan = view.options, view.options.stream, installer.plan
    capacity_j = view.setup.node.battery_j
    shown = replace(
        stream,
        input=stream.input and without_passwords(stream.input),
        strategy=strategy_label(stream.strategy),
    )
    return RunSummary(
        testbed=view.setup.testbed.name,
        mobile=view.mobile,
        **asdict(shown),
        app_version=view.graph.fingerprint,
        graph=graph_record(view.graph),
        seed=options.seed,
        live=tally.live,
        placement_fixed=options.placement is not None,
        started_unix_s=began_unix_s,
        first_start_s=tally.first_start_s and tally.first_start_s - began_s,
        last_end_s=tally.window.end_s and tally.window.end_s - began_s,
        **vars(tally.totals()),
        placement=dict(plan.placement) if plan else None,
        plan=_last_plan(core),
        replans=installer.changes["replan"],
        retunes=installer.changes["retune"],
        margin=installer.route.forecast.margin if installer.route else 1.0,
        all_on_mobile=_all_on_mobile(core),
        nodes={
            name: _node(core, name) for name in (view.mobile, *(member.name for member in view.membership))
        },
        links=view.profile.link_records(),
        link_power=[link_power_record(hop, power) for hop, power in installer.link_power.items()],
        wifi_dbm={},
        messages_dropped=dict(sum((Counter(member.dropped) for member in view.membership), Counter[str]())),
        kinds=[
            _kind(core, group, n, tally.kinds[n])
            for group, n in view.profile.groups.items()
            if n in tally.kinds
        ],
        states_lost=list(core.frames.ledger.states_lost),
        accounting=ACCOUNTING,
        warm_up_frames=options.warm_up_frames,
        frames_fallback=tally.counts["fallback"],
        frames_hedged=tally.counts["hedged"],
        start=accountant.start,
        power_gaps=accountant.power_gaps.by_kind(),
        radios=accountant.radio_records(tally.window.sums.radios),
        policy_errors=dict(core.routing.errors),
        replay=_replay(core),
        agreement=tally.agreement.record() if view.graph.knobs else None,
        ruled_out={setting_text(view.graph, its): why for its, why in view.profile.ruled_out.items()},
        battery=battery_life(capacity_j, tally.mean_power_w(view.mobile), "modelled") if capacity_j else None,
    )


def graph_record(graph: Graph) -> GraphRecord:
    return GraphRecord(
        source=graph.source,
        tasks={name: list(task.inputs) for name, task in graph.tasks.items()},
        sinks={name: list(inputs) for name, inputs in graph.sinks.items()},
        knobs={name: list(values) for name, values in graph.knobs.items()},
        judged=graph.judged,
        latest_s={name: task.latest_s for name, task in graph.tasks.items() if task.latest_s is not None},
    )


def _last_plan(core: Core) -> PlanRecord | None:
    """As it was last reviewed, which is what the stored problem describes."""
    plan, route = core.installer.plan, core.installer.route
    return replace(replace(plan, route=route).record(), cause=plan.record().cause) if plan and route else None


def _kind(core: Core, group: frozenset[str], number: int, frames: KindTally) -> KindRecord:
    view, profile = core.view, core.view.profile
    alike = [each for each in profile.sample if each.group == group]
    node = view.mobile if view.mobile in profile.nodes else next(iter(profile.nodes), None)
    tasks = [task for task in view.graph.tasks if task in group and alike]
    times_s = {
        t: profile.mean_cost(node, [t], alike).time_s(profile.nodes[node].top_hz) for t in tasks if node
    }
    return KindRecord(
        kind=number,
        skipped=[task for task in view.graph.tasks if task not in group],
        heaviest_task=max(times_s, key=times_s.__getitem__, default=None),
        work_s=sum(times_s.values()) if node == view.mobile and alike else None,
        frames_done=frames.done,
        frames_late=frames.late,
        on_time_share=1 - frames.late / frames.done,
        median_time_s=frames.times_s.median(),
    )


def _node(core: Core, name: str) -> NodeRecord:
    member = core.membership.get(name)
    offer = member.offer or OfferRecord(tier=member.tier) if member else core.view.setup.offer
    return NodeRecord(
        **vars(offer),
        flags=[],
        metered=None,
        clock_error_s=member.clock.error_s if member else 0.0,
        trouble=member.problem if member else None,
    )


def _all_on_mobile(core: Core) -> AllOnMobile | None:
    view = core.view
    if not (view.mobile in view.profile.nodes and view.profile.nodes[view.mobile].tasks):
        return None
    from ecomobifog.policy.planner.forecasts import on_mobile_alone  # only now, since it needs NumPy

    if (alone := on_mobile_alone(view.testbed)) is None:
        return None
    return AllOnMobile(energy_j=alone.energy_j, predicted_time_s=alone.time_s, meets_deadline=alone.feasible)


def _scaling(profiled: NodeProfiled) -> list[tuple[int, TaskRun]]:
    sample, narrower = next(iter(profiled.narrower.items()))
    return [
        (threads, run)
        for threads, passes in {**narrower, profiled.offer.cores: profiled.passes[sample]}.items()
        for run in itertools.chain(*passes)
        if run.node == profiled.node
    ]


def _replay(core: Core) -> ReplayRecord:
    view, setup, probes = core.view, core.view.setup, []
    for hop in itertools.permutations([view.mobile, *(member.name for member in view.membership)], 2):
        if first := core.profiler.first_probes.get(hop):
            link, server = setup.testbed.link(*hop), view.membership.get(hop[hop[0] == view.mobile])
            assert server
            power = (
                setup.radio_power(server.name, server.tier)
                if view.mobile in hop
                else setup.backhaul_power(*hop)
            )
            cap_bps = link.max_down_bps if hop[1] == view.mobile else link.max_up_bps
            probes.append(
                ProbeRecord(
                    **vars(first.probed),
                    power=link_power_record(hop, power),
                    cap_bps=cap_bps,
                    interface=link.interface,
                )
            )
    return ReplayRecord(
        period_s=view.testbed.period_s,
        shaping=setup.node.shaping,
        hedge=view.options.hedge,
        tasks={
            name: TaskRecord(
                on=task.on,
                optional=list(task.optional),
                remembers=task.remembers,
                states=list(task.states),
                recalls=list(task.recalls),
                knobs=list(task.knobs),
            )
            for name, task in view.graph.tasks.items()
        },
        costs={
            node: CostsRecord(
                core_hz=model.core_hz,
                per_work={task: tuple(model.per_work.get(task, model.usual)) for task in sorted(model.tasks)},  # type: ignore[misc]
                scaling=_scaling(narrowed) if (narrowed := core.profiler.narrowed.get(node)) else [],
            )
            for node, model in view.profile.nodes.items()
            if model.tasks is not None
        },
        links=probes,
        conditions=[(c.at_s, c.server, c.state, c.rate_bps, c.peer) for c in view.options.conditions],
        features=list(view.graph.features),
    )
