"""A progress bar on standard error, with log lines scrolling above it. A pipe gets no bar."""

import contextlib
import io
import logging
import sys
import time
from collections.abc import Callable, Iterator

from ecomobifog.cli.display.output import console_for, is_interactive, printable, say
from ecomobifog.common.units import format_quantity
from ecomobifog.results.schema.status import MobileStatus

# Takes the fraction that is done, or None if the end is unknown, and the words beside the bar.
DrawBar = Callable[[float | None, str], None]

BAR_WIDTH = 24
SHORTEST_PAUSE_S, LONGEST_PAUSE_S = 1.5, 600.0


def describe_time(time_s: float) -> str:
    if time_s < 90:
        return f"{max(time_s, 1):.0f} s"
    hours, minutes = divmod(round(time_s / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextlib.contextmanager
def progress_bar() -> Iterator[DrawBar | None]:
    """None unless standard error is a terminal.

    The bar is drawn only when asked. An animation would use the CPU whose energy is being measured.
    """
    if not is_interactive(sys.stderr):
        yield None
        return
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def draw(fraction: float | None, text: str) -> None:
        # One line at any width, so that it can always be erased.
        width = min(BAR_WIDTH, console.width // 4)
        words = Text(printable(text), no_wrap=True)
        words.truncate(console.width - width - 2, overflow="ellipsis")
        line = Table.grid(padding=(0, 1))
        line.add_column(width=width)
        line.add_row(ProgressBar(None if fraction is None else 1, fraction or 0, width), words)
        live.update(line, refresh=True)

    console = console_for(sys.stderr)
    console.soft_wrap = True  # The terminal wraps log lines, so they can be copied whole.
    # What an app prints into a pipe or a file must still go there.
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as live:
        console.show_cursor(True)  # If we are killed, the shell must not be left without one.
        yield draw


def log_above_bar() -> None:
    """Send log lines to whatever standard error is when they are written, as plain text."""
    for handler in logging.getLogger("ecomobifog").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.setStream(_CurrentStderr())


class _CurrentStderr(io.TextIOBase):
    def write(self, text: str) -> int:
        sys.stderr.write(printable(text))
        sys.stderr.flush()
        return len(text)


class RunProgress:
    """How far a run has come: a bar on a terminal, and a line now and then in a pipe."""

    def __init__(self, draw: DrawBar | None, frames: int | None, duration_s: float | None) -> None:
        self._draw, self._frames, self._duration_s = draw, frames, duration_s
        self._began_s = self._due_s = time.monotonic()
        self._planning_until_s = self._began_s  # the last time that there was no plan
        if draw:
            draw(None, "starting")

    def update(self, status: MobileStatus) -> None:
        now_s = time.monotonic()
        if not (status.plan or status.frames_in):
            self._planning_until_s = now_s
            if self._draw:
                self._draw(None, "preparing the first plan")
        elif self._draw:
            streamed_s = now_s - self._planning_until_s
            done = self._fraction_done(status.frames_in, streamed_s)
            left = f", about {describe_time(streamed_s * (1 / done - 1))} left" if done and done < 1 else ""
            self._draw(done, self._describe(status) + left)
        elif status.frames_in and now_s >= self._due_s:
            # Ever more rarely, so that a stream that runs as a service does not fill its log.
            self._due_s = now_s + min(max((now_s - self._began_s) / 20, SHORTEST_PAUSE_S), LONGEST_PAUSE_S)
            say(f"  {self._describe(status)}")

    def _fraction_done(self, frames: int, streamed_s: float) -> float | None:
        """The run ends at whichever limit comes first."""
        limits = ((frames, self._frames), (streamed_s, self._duration_s))
        return max((min(done / limit, 1) for done, limit in limits if limit), default=None)

    def _describe(self, status: MobileStatus) -> str:
        misses = {
            "late": status.frames_late,
            "dropped": status.frames_dropped,
            "failed": status.frames_failed,
        }
        of_total = f"/{self._frames}" if self._frames else ""
        took = f": {format_quantity(status.time_s, 's')}" if status.time_s else ""
        missed = "".join(f", {count} {kind}" for kind, count in misses.items() if count)
        return f"frame {status.frames_in}{of_total}{took}{missed}"
