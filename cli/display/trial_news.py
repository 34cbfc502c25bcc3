"""A trial's progress and flags, for its own page and, through each run's status, for `watch`."""

import json
import os
import time
from typing import TYPE_CHECKING

from ecomobifog.cli.display.output import say
from ecomobifog.cli.display.progress import DrawBar
from ecomobifog.cli.display.trial_progress import TrialProgress
from ecomobifog.common.typed import unstructure
from ecomobifog.results.schema.news import TRIAL_VARIABLE, TrialNews
from ecomobifog.trial.experiment.accounts import Account
from ecomobifog.trial.experiment.design import Slot, Trial
from ecomobifog.trial.experiment.results import Results

if TYPE_CHECKING:
    from ecomobifog.watch.local import LocalPage

# They ride on the mobile's radio.
FLAGS_IN_A_STATUS, LONGEST_TEXT = 3, 120
FLAGS_ON_A_PAGE = 100


class TrialBulletin(TrialProgress):
    """The runs are told the same with a page as without one."""

    def __init__(self, trial: Trial, draw: DrawBar | None, page: "LocalPage | None") -> None:
        super().__init__(trial.method, draw)
        self._trial, self._page = trial, page
        self._runs, self._requests = len(trial.schedule()), 0
        self._visits: list[str] = []
        self._tell_page("Checking the nodes")

    def run_begins(self, slot: Slot, results: Results) -> None:
        super().run_begins(slot, results)
        doing = f"Run {slot.run}: {slot.strategy}, {slot.case.describe(results.cases())}"
        measuring = not (self._trial.lab or self._trial.simulated)
        news = self._news(doing, measuring, self._flags(), FLAGS_IN_A_STATUS)
        os.environ[TRIAL_VARIABLE] = json.dumps(unstructure(news))
        self._tell_page(doing, measuring)

    def run_ended(self, account: Account) -> None:
        super().run_ended(account)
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
