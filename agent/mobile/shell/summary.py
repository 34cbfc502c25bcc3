"""A run's records: live, for `status` and the progress bar, and for its checkpoints and run.json."""

import time
from collections import Counter
from dataclasses import replace

from ecomobifog.agent.hardware.wifi import power_save, signal_dbm
from ecomobifog.agent.mobile.core import Core
from ecomobifog.agent.mobile.shell.delivery import Delivery
from ecomobifog.agent.mobile.shell.dispatcher import Dispatcher
from ecomobifog.agent.mobile.shell.event_log import EventLog
from ecomobifog.agent.mobile.shell.metering import Metering
from ecomobifog.agent.mobile.summary import summarise
from ecomobifog.results.schema.status import MobileStatus
from ecomobifog.results.schema.summary import RunSummary, battery_life

STATUS_S = 1.0


class Summariser:
    def __init__(
        self, core: Core, dispatcher: Dispatcher, delivery: Delivery, metering: Metering, log: EventLog
    ) -> None:
        self._core = core
        self._view, self._dispatcher = core.view, dispatcher
        self._tally, self._metering, self._log = delivery.tally, metering, log
        self._accountant, self._recording = delivery.accountant, delivery.recording
        self._last_status_s, self._last_done, self._frames_per_s = time.monotonic(), 0, 0.0

    def status(self) -> MobileStatus:
        view, tally, plan = self._view, self._tally, self._core.installer.plan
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
            quality=view.options.stream.quality,
            agreement=tally.agreement.record() if view.graph.knobs else None,
        )

    def summary(self) -> RunSummary:
        metering, log = self._metering, self._log
        with self._recording:
            summary = summarise(self._core, self._tally, self._accountant, log.began_s, log.began_unix_s)
        battery, mobile = summary.battery, summary.mobile
        meter, metered = metering.hardware(mobile).meter, metering.metered(mobile)
        if battery and meter and meter.measured and metered and metered.energy_j:
            power_w = self._tally.mean_power_w(mobile, metered.energy_j)
            battery = battery_life(battery.capacity_j, power_w, meter)
        return replace(
            summary,
            battery=battery,
            nodes={
                name: replace(
                    node,
                    **vars(metering.hardware(name)),
                    flags=metering.flags(name),
                    metered=metering.metered(name),
                )
                for name, node in summary.nodes.items()
            },
            wifi_dbm=signal_dbm(),
            wifi_power_save=power_save(),
            messages_dropped=dict(Counter(summary.messages_dropped) + self._dispatcher.nodes.network.dropped),
        )
