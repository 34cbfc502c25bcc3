"""How far a trial has come, and the time left."""

import statistics
import time

from ecomobifog.cli.display.output import say
from ecomobifog.cli.display.progress import DrawBar, describe_time
from ecomobifog.common.units import format_quantity
from ecomobifog.results.accounts import SHARE
from ecomobifog.results.reader import Recorded
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.conductor import TrialObserver
from ecomobifog.trial.experiment.design import Method, Slot
from ecomobifog.trial.experiment.results import Results

# Starting and ending the run's process, which its own clock does not see.
PROCESS_S = 1.5


class TrialProgress(TrialObserver):
    """Lines on standard error. A terminal also gets a bar, with a countdown."""

    def __init__(self, method: Method, draw: DrawBar | None) -> None:
        self._method, self._draw = method, draw
        self._results: Results | None = None
        self._guess_s: float | None = None
        self._due_s: float | None = None

    def say(self, text: str) -> None:
        say(text)

    def tick(self) -> None:
        if self._draw and self._results:
            done, total = len(self._results.accounts), len(self._results.schedule)
            left = f", about {describe_time(self._due_s - time.monotonic())} left" if self._due_s else ""
            self._draw(done / total, f"{done}/{total} runs{left}")
        elif self._draw:
            self._draw(None, "checking the nodes")

    def rehearsed(self, run: Recorded) -> None:
        method = self._method
        frames = method.frames_in_all or 0
        stream_s = method.duration_s or frames * (run.summary.median_time_s or 0)
        self._guess_s = run.end_s + method.idle_s + stream_s

    def run_begins(self, slot: Slot, results: Results) -> None:
        self._results, left_s = results, self._left_s(results)
        self._due_s = left_s and time.monotonic() + left_s
        say(
            f"Run {slot.run}/{len(results.schedule)}, block {slot.block}: {slot.strategy}, "
            + slot.case.describe(results.cases())
            + (f" (about {describe_time(left_s)} left)" if left_s else "")
        )

    def run_ended(self, account: Account) -> None:
        counts, energy_j = account.counts, account.total(SHARE, list(account.run.nodes)).gross_j
        words = [f"{counts[kind]} {kind}" for kind in ("done", "late", "dropped", "failed")]
        source = account.run.summary.energy_source
        flags = f"; flagged: {account.describe_flags()}" if account.flags else ""
        say(f"  {', '.join(words)}; {format_quantity(energy_j, 'J')} per frame ({source}){flags}")
        if agreement := account.run.summary.agreement:
            say(f"  Agreement with the best setting: {agreement.describe()}")
        self.tick()

    def _left_s(self, results: Results) -> float | None:
        """Each run should last as the last one of its kind did."""
        if results.manifest and results.manifest.design.simulated:
            return None  # Their times are virtual.
        took_s = {(each.slot.case, each.slot.strategy): each.run.end_s for each in results.accounts}
        if (usual_s := statistics.fmean(took_s.values()) if took_s else self._guess_s) is None:
            return None
        between_s = self._method.rest_s + PROCESS_S
        return sum(took_s.get((slot.case, slot.strategy), usual_s) + between_s for slot in results.pending())
