"""The app in one process, with no agents, writing the same records, to compare a run against."""

import itertools
import logging
import time
from pathlib import Path

from ecomobifog.agent.mobile.shell.feed import open_source, passed_over
from ecomobifog.results.accountant import Charge
from ecomobifog.results.outcome import Outcome
from ecomobifog.results.schema.summary import LocalSummary
from ecomobifog.results.tally import Tally
from ecomobifog.results.writer import Records
from ecomobifog.tasks.errors import describe
from ecomobifog.tasks.runner import LocalStream, Runner
from ecomobifog.tasks.steps import result_names

log = logging.getLogger(__name__)


def run_in_one_process(
    runner: Runner, source_input: str | None, frames: int | None, duration_s: float | None, out: Path | None
) -> tuple[LocalSummary, BaseException | None]:
    """The summary, and the source's error if one ended the run."""
    graph, tally, interrupted = runner.graph, Tally(), False
    source = open_source(runner, source_input, out)
    records = Records(out, time.monotonic(), "", result_names(graph)) if out else None
    broke: BaseException | None = None
    runner.preload(graph.tasks)
    stream = LocalStream(runner)
    end_s = time.monotonic() + (duration_s or float("inf"))
    try:
        for number, value in enumerate(itertools.islice(source, frames)):
            if time.monotonic() > end_s:
                break
            values = {graph.source: value}
            outcome = Outcome(frame=number, status="done", tries=1, start_s=time.monotonic(), results=values)
            try:
                stream.run_tasks(values)
                outcome.end_s = time.monotonic()
                outcome.judged_s = outcome.time_s
                runner.deliver(number, values, out)
            except (Exception, SystemExit) as error:
                outcome.status, outcome.reason = "failed", describe(error)
                log.warning("frame %d failed: %s", number, outcome.reason)
            tally.add(outcome, Charge())
            if records:
                records.frame(outcome, Charge())
    except KeyboardInterrupt:
        interrupted = True
    except (Exception, SystemExit) as error:
        broke = error
    finally:
        source.close()
    summary = LocalSummary(
        app=graph.name,
        app_version=graph.fingerprint,
        **vars(tally.totals()),
        interrupted=interrupted,
        passed_over=passed_over(source),
    )
    if records:
        records.finish(summary, None)
    return summary, broke
