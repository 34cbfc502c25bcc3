"""A run's records: live, for `status` and the progress bar, and at its end, for run.json."""

import time
from collections import Counter
from dataclasses import asdict, replace

from ecomobifog.agent.hardware.wifi import signal_dbm
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.profiling.kinds import Kind
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.dispatcher import Dispatcher
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.metering import Metering
from ecomobifog.common.addresses import without_passwords
from ecomobifog.results.schema.nodes import NodeRecord, OfferRecord
from ecomobifog.results.schema.plans import link_power_record
from ecomobifog.results.schema.status import MobileStatus
from ecomobifog.results.schema.summary import ACCOUNTING, AllOnMobile, GraphRecord, KindRecord, RunSummary
from ecomobifog.results.tally import KindTally
from ecomobifog.tasks.graph import Graph

STATUS_S = 1.0


class Summariser:
    def __init__(
        self, core: Core, dispatcher: Dispatcher, delivery: Delivery, metering: Metering, log: EventLog
    ) -> None:
        self._core = core
        self._view, self._planner, self._dispatcher = core.view, core.planner, dispatcher
        self._tally, self._metering, self._log = delivery.tally, metering, log
        self._accountant = delivery.accountant
        self._last_status_s, self._last_done, self._frames_per_s = time.monotonic(), 0, 0.0

    def status(self) -> MobileStatus:
        view, tally, plan = self._view, self._tally, self._planner.plan
        counts, now_s = tally.frames(), time.monotonic()
        if now_s >= self._last_status_s + STATUS_S / 2:
            self._frames_per_s = (counts.frames_done - self._last_done) / (now_s - self._last_status_s)
            self._last_status_s, self._last_done = now_s, counts.frames_done
        return MobileStatus(
            **vars(counts),
            app=view.graph.name,
            deadline_s=view.options.stream.deadline_s,
            frames_per_s=self._frames_per_s,
            time_s=tally.last_judged_s,
            energy_modelled_j=tally.last_energy_j,
            energy_parts=tally.energy_parts(),
            power=self._dispatcher.nodes.host.power_status(),
            plan=plan.record() if plan else None,
            servers={member.name: member.state for member in view.membership},
            links=view.profile.link_records(),
            wifi_dbm=signal_dbm(),
        )

    async def summary(self) -> RunSummary:
        view, tally, planner, began_s = self._view, self._tally, self._planner, self._log.began_s
        options, plan = view.options, planner.plan
        names = [view.mobile, *(member.name for member in view.membership)]
        dropped = sum((Counter(m.dropped) for m in view.membership), self._dispatcher.nodes.network.dropped)
        return RunSummary(
            testbed=view.setup.testbed.name,
            mobile=view.mobile,
            **asdict(
                replace(
                    options.stream, input=options.stream.input and without_passwords(options.stream.input)
                )
            ),
            app_version=view.graph.fingerprint,
            graph=graph_record(view.graph),
            seed=options.seed,
            live=tally.live,
            placement_fixed=options.placement is not None,
            started_unix_s=self._log.began_unix_s,
            first_start_s=tally.first_start_s and tally.first_start_s - began_s,
            last_end_s=tally.window.end_s and tally.window.end_s - began_s,
            **vars(tally.totals()),
            placement=dict(plan.choice.placement) if plan else None,
            plan=plan.record() if plan else None,
            replans=planner.changes["replan"],
            retunes=planner.changes["retune"],
            margin=planner.adaptation.margin,
            all_on_mobile=await self._all_on_mobile(),
            nodes={name: self._node(name) for name in names},
            links=view.profile.link_records(),
            link_power=[link_power_record(hop, power) for hop, power in planner.link_power.items()],
            wifi_dbm=signal_dbm(),
            messages_dropped=dict(dropped),
            kinds=[
                self._kind(kind, tally.kinds[n])
                for n, kind in sorted(self._core.profiler.kinds_met.items())
                if n in tally.kinds
            ],
            states_lost=list(self._core.frames.ledger.states_lost),
            accounting=ACCOUNTING,
            warm_up_frames=options.warm_up_frames,
            frames_fallback=tally.counts["fallback"],
            frames_hedged=tally.counts["hedged"],
            start=self._accountant.start,
            radios=self._accountant.radio_records(tally.radios),
        )

    def _kind(self, kind: Kind, frames: KindTally) -> KindRecord:
        view = self._view
        here, top_hz = kind.costs.get(view.mobile, {}), view.setup.offer.steps_hz[-1]
        times_s = {
            task: cost.time_s(top_hz)
            for costs in (*kind.costs.values(), here)
            for task, cost in costs.items()
        }
        return KindRecord(
            kind=kind.number,
            skipped=[task for task in view.graph.tasks if task not in kind.tasks],
            heaviest_task=max(times_s, key=times_s.__getitem__, default=None),
            work_s=sum(times_s.values()) if here.keys() >= kind.tasks else None,
            frames_done=frames.done,
            frames_late=frames.late,
            on_time_share=1 - frames.late / frames.done,
            median_time_s=frames.times_s.median(),
        )

    def _node(self, name: str) -> NodeRecord:
        member, metering = self._view.membership.get(name), self._metering
        offer = member.offer or OfferRecord(tier=member.tier) if member else self._view.setup.offer
        return NodeRecord(
            **vars(offer),
            **vars(metering.hardware(name)),
            flags=metering.flags(name),
            metered=metering.metered(name),
            clock_error_s=member.clock.error_s if member else 0.0,
            trouble=member.trouble if member else None,
        )

    async def _all_on_mobile(self) -> AllOnMobile | None:
        dialogue = self._planner.chooser.all_on_mobile(self._planner.adaptation.margin)
        try:
            question = next(dialogue)
            while True:
                question = dialogue.send(await self._dispatcher.applier.solve(question))
        except StopIteration as end:
            if (choice := end.value) is None:
                return None
        return AllOnMobile(
            energy_j=choice.energy_j, predicted_time_s=choice.time_s, meets_deadline=choice.feasible
        )


def graph_record(graph: Graph) -> GraphRecord:
    return GraphRecord(
        source=graph.source,
        tasks={name: list(task.inputs) for name, task in graph.tasks.items()},
        sinks={name: list(inputs) for name, inputs in graph.sinks.items()},
    )
