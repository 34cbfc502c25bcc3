"""A trial's progress: for standard error, for its page and, through each run's status, for `watch`."""

import json
import os
import statistics
import time
from typing import TYPE_CHECKING

from ecomobifog.cli.display.output import say
from ecomobifog.cli.display.progress import DrawBar, describe_time
from ecomobifog.common.typed import unstructure
from ecomobifog.common.units import format_quantity
from ecomobifog.results.accounts import SHARE
from ecomobifog.results.reader import Recorded
from ecomobifog.results.schema.news import TRIAL_VARIABLE, TrialNews
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.conductor import TrialObserver
from ecomobifog.trial.experiment.design import Slot, Trial
from ecomobifog.trial.experiment.results import Results

if TYPE_CHECKING:
    from ecomobifog.watch.local import LocalPage

# Starting and ending the run's process, which its own clock does not see.
PROCESS_S = 1.5
# They ride on the mobile's radio.
FLAGS_IN_A_STATUS, LONGEST_TEXT = 3, 120
FLAGS_ON_A_PAGE = 100


class TrialProgress(TrialObserver):
    """A terminal also gets a bar, with a countdown. The runs are told the same with a page as without one."""

    def __init__(self, trial: Trial, draw: DrawBar | None, page: "LocalPage | None") -> None:
        self._trial, self._draw, self._page = trial, draw, page
        self._runs, self._requests = len(trial.schedule()), 0
        self._visits: list[str] = []
        self._results: Results | None = None
        self._guess_s: float | None = None
        self._due_s: float | None = None
        self._tell_page("Checking the nodes")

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
        method = self._trial.method
        frames = method.frames_in_all or 0
        stream_s = method.duration_s or frames * (run.summary.median_time_s or 0)
        self._guess_s = run.end_s + method.idle_s + stream_s

    def run_begins(self, slot: Slot, results: Results) -> None:
        self._results, left_s = results, self._left_s(results)
        self._due_s = left_s and time.monotonic() + left_s
        what = f"{slot.strategy}, {slot.case.describe(results.cases())}"
        left = f" (about {describe_time(left_s)} left)" if left_s else ""
        say(f"Run {slot.run}/{self._runs}, block {slot.block}: {what}{left}")
        doing, measuring = f"Run {slot.run}: {what}", not (self._trial.lab or self._trial.simulated)
        news = self._news(doing, measuring, self._flags(), FLAGS_IN_A_STATUS)
        os.environ[TRIAL_VARIABLE] = json.dumps(unstructure(news))
        self._tell_page(doing, measuring)

    def run_ended(self, account: Account) -> None:
        counts, energy_j = account.counts, account.total(SHARE, list(account.run.nodes)).gross_j
        words = [f"{counts[kind]} {kind}" for kind in ("done", "late", "dropped", "failed")]
        source = account.run.summary.energy_source
        flags = f"; flagged: {account.describe_flags()}" if account.flags else ""
        say(f"  {', '.join(words)}; {format_quantity(energy_j, 'J')} per frame ({source}){flags}")
        if agreement := account.run.summary.agreement:
            say(f"  Agreement with the best setting: {agreement.describe()}")
        self.tick()
        os.environ.pop(TRIAL_VARIABLE, None)
        if self._page and (requests := self._page.server.requests_while_held) > self._requests:
            self._requests, visit = requests, "the page was asked for during it, which may have woken a radio"
            self._visits.append(f"Run {account.slot.run}: {visit}")
            say(f"  Warning: {visit}.")
        self._tell_page(f"Run {account.slot.run} has ended")

    def end(self, results: Results | None) -> None:
        """`results` is None if the trial stopped early."""
        os.environ.pop(TRIAL_VARIABLE, None)
        self._results, self._due_s = results or self._results, None
        self._tell_page("Finished" if results else "Stopped")

    def _tell_page(self, doing: str, measuring: bool = False) -> None:
        if self._page:
            self._page.tell_trial(self._news(doing, measuring, self._flags() + self._visits, FLAGS_ON_A_PAGE))

    def _flags(self) -> list[str]:
        accounts = self._results.accounts if self._results else []
        return [f"Run {account.slot.run}: {flag}" for account in accounts for flag in account.flags]

    def _news(self, doing: str, measuring: bool, flags: list[str], most_flags: int) -> TrialNews:
        return TrialNews(
            name=self._trial.name,
            runs=self._runs,
            runs_done=len(self._results.accounts) if self._results else 0,
            doing=doing[: 2 * LONGEST_TEXT],
            left_s=self._due_s and self._due_s - time.monotonic(),
            flags=[flag[:LONGEST_TEXT] for flag in flags[-most_flags:]],
            flag_count=len(flags),
            measuring=measuring,
        )

    def _left_s(self, results: Results) -> float | None:
        """Each run should last as the last one of its kind did."""
        if self._trial.simulated:
            return None  # Their times are virtual.
        took_s = {(each.slot.case, each.slot.strategy): each.run.end_s for each in results.accounts}
        if (usual_s := statistics.fmean(took_s.values()) if took_s else self._guess_s) is None:
            return None
        between_s = self._trial.method.rest_s + PROCESS_S
        return sum(took_s.get((slot.case, slot.strategy), usual_s) + between_s for slot in results.pending())
