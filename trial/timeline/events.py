"""Write the Trace Event format, one event at a time, within the rules of Perfetto's importer.

Slices on one track must not partly overlap, so a row has as many tracks as it needs. An end of a flow
binds to the slice that is open on its track at its time, and a flow is drawn from the earlier slice to the
later. Times are whole microseconds, as in the records, so that rounding cannot make neighbours overlap.
"""

import itertools
import json
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TextIO

OPENING = '{"generator":"ecomobifog","displayTimeUnit":"ms","traceEvents":[\n'
# Slices arrive almost in order of time, so a track needs to remember only its latest.
_REMEMBERED = 1024

# Perfetto shows an escape in a slice's name as it is written.
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, ensure_ascii=False)


class Slice(NamedTuple):
    pid: int
    tid: int
    start_us: int
    end_us: int


@dataclass
class _Track:
    tid: int
    taken: list[tuple[int, int]] = field(default_factory=list)  # in order

    def take(self, start_us: int, end_us: int) -> bool:
        taken = self.taken
        at = bisect_left(taken, (start_us, end_us))
        if (at and taken[at - 1][1] > start_us) or (at < len(taken) and taken[at][0] < end_us):
            return False
        taken.insert(at, (start_us, end_us))
        if len(taken) > 2 * _REMEMBERED:
            taken[:_REMEMBERED] = [(taken[0][0], taken[_REMEMBERED - 1][1])]
        return True


class TraceWriter:
    """A *group* is what the format calls a process. Times are in seconds from the trace's start."""

    def __init__(self, file: TextIO) -> None:
        self.events = self.backward_flows = 0
        self._file = file
        # Perfetto takes a thread with its process's number for the main one, so they share no number.
        self._ids, self._flow_ids = itertools.count(1), itertools.count(1)
        self._groups: dict[tuple[str, ...], int] = {}
        self._rows: dict[tuple[int, str], list[_Track]] = {}
        file.write(OPENING)

    def results(self) -> int:
        return self._group(("results",), "frames and plans")

    def node(self, name: str) -> int:
        return self._group(("node", name), f"node {name}")

    def link(self, sender: str, receiver: str) -> int:
        return self._group(("link", sender, receiver), f"link {sender} → {receiver}")

    def slice(
        self, group: int, row: str, name: str, start_s: float, length_s: float, args: Mapping[str, object]
    ) -> Slice:
        """It lasts at least a microsecond, since a flow cannot bind to an empty slice."""
        start_us = _us(start_s)
        end_us = start_us + max(_us(length_s), 1)
        tracks = self._rows.setdefault((group, row), [])
        if not (track := next((each for each in tracks if each.take(start_us, end_us)), None)):
            tracks.append(track := _Track(next(self._ids), [(start_us, end_us)]))
            self._name("thread_name", group, track.tid, f"{row} ({len(tracks)})" if tracks[1:] else row)
        known = {key: value for key, value in args.items() if value is not None}
        self._write(
            ph="X",
            name=name,
            cat=row,
            pid=group,
            tid=track.tid,
            ts=start_us,
            dur=end_us - start_us,
            args=known,
        )
        return Slice(group, track.tid, start_us, end_us)

    def flow(self, name: str, cause: Slice, effect: Slice) -> None:
        """Two nodes' clocks may disagree by more than a short message takes."""
        if effect.start_us < cause.start_us:
            self.backward_flows += 1
            return
        shared = {"name": name, "cat": "data", "id": next(self._flow_ids)}
        self._write(ph="s", **shared, pid=cause.pid, tid=cause.tid, ts=cause.start_us)
        self._write(ph="f", bp="e", **shared, pid=effect.pid, tid=effect.tid, ts=effect.start_us)

    def counter(self, group: int, name: str, unit: str, at_s: float, value: float) -> None:
        """The value holds until the next. Perfetto shows the unit after the name."""
        self._write(ph="C", name=name, pid=group, ts=_us(at_s), args={unit: value})

    def finish(self, metadata: Mapping[str, object]) -> None:
        self._file.write(f'\n],"metadata":{_encode(metadata)}}}\n')

    def _group(self, key: tuple[str, ...], name: str) -> int:
        if key not in self._groups:
            self._groups[key] = pid = next(self._ids)
            self._name("process_name", pid, pid, name)
        return self._groups[key]

    def _name(self, what: str, pid: int, tid: int, name: str) -> None:
        self._write(ph="M", name=what, pid=pid, tid=tid, args={"name": name})

    def _write(self, **event: object) -> None:
        self._file.write(",\n" * bool(self.events) + _encode(event))
        self.events += 1


def _encode(value: object) -> str:
    """Perfetto 52 hangs on a string that ends in a backslash, unless that is given by number."""
    text = _ENCODER.encode(value).encode(errors="replace").decode()  # A file's name may not be Unicode.
    return text.replace(r"\\", r"\u005c")


def _us(time_s: float) -> int:
    """Perfetto drops an event with a negative time."""
    return max(round(time_s * 1e6), 0)
