"""Conditions over time, expanded into the timed list that `run --conditions` takes."""

import itertools
import math
import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from ecomobifog.agent.mobile.conditions import LINK_KEYS, VERSION, Condition, read_condition, read_link
from ecomobifog.common.config import Table
from ecomobifog.tables.answers import QUESTIONS, read_answers
from ecomobifog.tables.traces import read_trace

MOST_CHANGES = 20_000


@dataclass(frozen=True, kw_only=True)
class Availability:
    """The paper's test: a link is on for a share of the time, and then at a uniformly random rate."""

    server: str
    share: float
    slot_s: float
    slots: int
    min_rate_bps: float
    max_rate_bps: float | None
    peer: str | None = None

    def expand(self, seed: int) -> Iterator[Condition]:
        draw = random.Random("/".join(filter(None, (str(seed), self.server, self.peer)))).random
        order = sorted(range(self.slots), key=lambda _: draw())
        # Rounding at random keeps the mean share exact, however few the slots.
        on = set(order[: math.floor(self.share * self.slots + draw())])
        for slot in range(self.slots):
            top_bps = self.max_rate_bps
            rate_bps = top_bps and top_bps - draw() * (top_bps - self.min_rate_bps)
            state = ("on", rate_bps) if slot in on else ("off", None)
            yield Condition(slot * self.slot_s, self.server, *state, self.peer)


@dataclass(frozen=True)
class Scenario:
    fixed: Sequence[Condition] = ()
    availability: Availability | None = None

    def expand(self, seed: int) -> list[Condition]:
        """In order of time, less the entries that change nothing."""
        entries = [*self.fixed, *(self.availability.expand(seed) if self.availability else ())]
        changes: list[Condition] = []
        states: dict[tuple[str, str | None], tuple[str, float | None]] = {}
        for entry in sorted(entries, key=lambda entry: entry.at_s):
            link, state = (entry.server, entry.peer), (entry.state, entry.rate_bps)
            if states.get(link, ("on", None)) != state:
                states[link] = state
                changes.append(entry)
        return changes


def as_toml(conditions: Sequence[Condition]) -> str:
    entries = [
        {"at": c.at_s}
        | ({"between": [c.server, c.peer]} if c.peer else {"server": c.server})
        | {"state": c.state}
        | ({"rate": c.rate_bps} if c.rate_bps else {})
        for c in conditions
    ]
    return tomli_w.dumps({"version": VERSION, "conditions": entries})


def read_scenario(
    table: Table, servers: Collection[str], folder: Path, duration_s: float | None, notes: list[str]
) -> Scenario:
    """Adds to `notes` how its trace was read."""
    table.only("conditions", "availability", "trace")
    fixed = [read_condition(entry, servers) for entry in table.tables("conditions")]
    if duration_s and (late := [entry.at_s for entry in fixed if entry.at_s >= duration_s]):
        table.fail("conditions", f"{late[0]:g} s is after a run's end; move it, or raise method.seconds")
    if "trace" in table:
        fixed += _trace(table.table("trace"), servers, folder, duration_s, notes)
    if "availability" not in table:
        return Scenario(fixed)
    if duration_s is None:
        table.fail("availability", 'needs runs of a set length; put `seconds = "60 s"` under [method]')
    return Scenario(fixed, _availability(table.table("availability"), servers, duration_s))


def _availability(table: Table, servers: Collection[str], duration_s: float) -> Availability:
    table.only(*LINK_KEYS, "share", "slot", "min_rate", "max_rate")
    if (share := table.quantity("share", "number")) > 1:
        table.fail("share", 'is over 100 %; write it like 0.75 or "75 %"')
    slot_s = table.quantity("slot", "time", 5, positive=True)
    if not 1 <= duration_s / slot_s <= MOST_CHANGES:
        table.fail("slot", f"a run of {duration_s:g} s must hold 1 to {MOST_CHANGES} slots; change either")
    lowest_bps = table.quantity("min_rate", "rate", 0)
    highest_bps = table.optional("max_rate", "rate", positive=True)
    if lowest_bps > (highest_bps or 0):
        table.fail("min_rate", "needs a max_rate at or above it")
    server, peer = read_link(table, servers)
    return Availability(
        server=server,
        peer=peer,
        share=share,
        slot_s=slot_s,
        slots=math.ceil(round(duration_s / slot_s, 6)),
        min_rate_bps=lowest_bps,
        max_rate_bps=highest_bps,
    )


def _trace(
    table: Table, servers: Collection[str], folder: Path, duration_s: float | None, notes: list[str]
) -> list[Condition]:
    table.only(*LINK_KEYS, "file", "repeat", *QUESTIONS)
    server, peer = read_link(table, servers)
    trace = read_trace(folder / table.text("file"), read_answers(table))
    notes.append(f"Read {table.text('file')}: {trace.source}")
    points, lap_s, laps = trace.points, trace.length_s, 1
    if table.flag("repeat", False):
        if duration_s is None:
            table.fail("repeat", 'needs runs of a set length; put `seconds = "60 s"` under [method]')
        laps = math.ceil(duration_s / lap_s)
    replayed = (
        Condition(lap * lap_s + at_s, server, "on" if rate_bps else "off", rate_bps or None, peer)
        for lap in range(laps)
        for at_s, rate_bps in points
        if lap * lap_s + at_s < (duration_s or math.inf)
    )
    if len(conditions := list(itertools.islice(replayed, MOST_CHANGES + 1))) > MOST_CHANGES:
        table.fail("file", f"gives over {MOST_CHANGES} changes in one run; thin it out, or shorten the runs")
    return conditions
