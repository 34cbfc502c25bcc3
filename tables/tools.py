"""Known tools: what their tables leave out or get wrong, and a table for those that write none.

docs/reference/logs.md says how each was checked.
"""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ecomobifog.common.units import parse_quantity
from ecomobifog.tables.answers import UNTIL_NEXT, Question, TableAnswers
from ecomobifog.tables.cells import TableColumn, find_unit
from ecomobifog.tables.dates import WHOLE_MS

MOST_IPERF_BLOCKS = 256
_TEGRASTATS = re.compile(r"^(.{0,80}?)RAM \d+/\d+MB \(lfb ", re.MULTILINE)
# The present power, and then its mean since the start. JetPack 4 leaves out the unit.
_RAIL = re.compile(r"\b([A-Z]\w*) (\d+)(?:mW|/\d+(?!\S))")
_IPERF_JSON = re.compile(r'\A\s*\{|^\{\s*"(start|event)"', re.MULTILINE)
_FIGURE = r"(\d+(?:\.\d+)?)"
_IPERF_TEXT = re.compile(rf"\](?:\[(..)-.\])? +{_FIGURE}- *{_FIGURE} +sec .*? {_FIGURE} (.?)(bit|Byte)s/(.*)")

# A direction, a start and an end in seconds, and the bit/s as text.
Interval = tuple[str, float, float, str]


class KnownTool(NamedTuple):
    """Its patterns match names in lower case."""

    name: str
    # The columns that it always writes, with commas between. A user may have moved them.
    header: str
    units: Mapping[str, str] = {}
    # The first of these that the file has is read. If it matches several columns, they are channels.
    prefers: Sequence[str] = ()
    answers: Mapping[str, str | None] = {}
    file_name: str = ""
    age: str = ""  # the column of seconds since its energy counters were at zero
    estimates: str = ""  # when its figures come from a model, though its file does not say so


_MONSOON, _SHELLY = r"(main|usb|aux)\(ma\)", r"active energy wh( \(\d\))?|([abc]_)?total_act_energy"
_PERIODS = {"each_row": UNTIL_NEXT}
# In the order of its own summary.
_ENERGIBRIDGE = ["cpu_power .*", "system_power .*", "cpu_energy .*", "package_energy .*"]
_SI_UNITS = {"time": "s", "current": "A", "voltage": "V", "power": "W", "energy": "J"}
TOOLS = (
    # It writes seconds under "Time(ms)".
    KnownTool("PyMonsoon", rf"time\(ms\),{_MONSOON}", {r"time\(ms\)": "s"}, [_MONSOON]),
    KnownTool("Joulescope", "time,current,voltage,power,charge,energy", _SI_UNITS),
    # It exports a file for each channel, and only the file's name says which.
    KnownTool("Otii", "timestamp,value", {"timestamp": "s", "value": "W"}, file_name=r"\w+ power - "),
    KnownTool("Otii", "timestamp,value", {"timestamp": "s", "value": "A"}, file_name=r"\w+ current - "),
    KnownTool("FNIRSI", "timestamp,sample_in_packet,voltage_v"),
    KnownTool("Shelly", f"date/time utc|timestamp,{_SHELLY}", {_SHELLY: "Wh"}, [_SHELLY], _PERIODS),
    KnownTool(
        "PowerJoular",
        "date|timestamp,cpu utilization,cpu power",
        {r"\w+ power": "W"},
        ["total power.*"],
        {"time_unit": WHOLE_MS},
        estimates="on a Raspberry Pi, and for one process",
    ),
    KnownTool(
        "CodeCarbon",
        "timestamp,emissions|ram_power,energy_consumed",
        {r"\w+_power": "W", r"\w+_energy|energy_consumed": "kWh"},
        ["energy_consumed"],
        {"channel": None},  # Each run has its own counter.
        age="duration",
        estimates="for memory, and for a CPU whose counters it cannot read",
    ),
    KnownTool("EnergiBridge", "delta,time," + "|".join(_ENERGIBRIDGE), prefers=_ENERGIBRIDGE),
    KnownTool("tegrastats", "tegrastats", {}, ["(vdd_in|pom_5v_in|vin) .*"], {"date_order": "mdy"}),
    KnownTool("iperf3", "iperf3,run", {"sum.*|[tr]x": "bit/s"}, answers={"channel": None}),
    KnownTool("G-NetTrack", "timestamp,dl_bitrate,ul_bitrate", {"[du]l_bitrate": "kbit/s"}, ["dl_bitrate"]),
)


def recognise(columns: list[TableColumn], file_name: str) -> tuple[KnownTool | None, list[TableColumn]]:
    """The tool that wrote this header, if it is known, and the columns with that tool's units."""
    for tool in TOOLS:
        has_columns = all(any(column.matches(name) for column in columns) for name in tool.header.split(","))
        if has_columns and re.match(tool.file_name, file_name.lower()):
            for pattern, symbol in tool.units.items():
                if unit := find_unit(symbol):
                    columns = [c.in_unit(unit) if c.matches(pattern) else c for c in columns]
            return tool, columns
    return None, columns


def as_table(first: str, rest: Iterator[str], answers: TableAnswers) -> Iterator[str] | None:
    """Blocks under an added header that ends with the tool's name, or None for any other file."""
    if _TEGRASTATS.search(first):
        return _tegrastats(first, rest, answers.time_unit)
    if not ((is_json := _IPERF_JSON.search(first)) or _IPERF_TEXT.search(first)):
        return None
    text = first + "".join(itertools.islice(rest, MOST_IPERF_BLOCKS))
    if next(rest, ""):
        raise ValueError("is too long for iperf3's output; is it the right file?")
    if not (intervals := list(_from_json(text) if is_json else _from_text(text))):
        said = re.search(r'"error"(?:,\s*"data")?:\s*(".{1,100}?")', text)
        cause = f"it says {said[1]}" if said else "it may be cut short, or not valid JSON"
        raise ValueError(f"has no intervals of iperf3 ({cause}); save a whole test")
    return _iperf3(intervals, answers.column)


def _tegrastats(first: str, rest: Iterator[str], interval: str | None) -> Iterator[str]:
    if not (rails := list(dict(_RAIL.findall(first)))):
        raise ValueError("is from tegrastats, but has no power rails; run tegrastats with sudo")
    try:
        step_s = 0 if any(_TEGRASTATS.findall(first)) else parse_quantity(interval or "", "time")
    except ValueError:
        raise Question("its lines have no times", "time_unit", 'their interval, like "1000 ms"') from None
    header = "\t".join(["time" + " (s)" * bool(step_s), *(f"{rail} (mW)" for rail in rails), "tegrastats\n"])
    times_s = itertools.count(0, step_s)

    def row(line: str) -> str:
        if not (found := _TEGRASTATS.match(line)):
            return line
        stamp, powers = next(times_s) if step_s else found[1].strip("[],;: \t"), dict(_RAIL.findall(line))
        return "\t".join([str(stamp), *(powers.get(rail, "") for rail in rails), ""])

    for block in itertools.chain([header + first], rest):
        yield "\n".join(map(row, block.split("\n")))


def _iperf3(intervals: list[Interval], direction: str | None) -> Iterator[str]:
    known = sorted({interval[0] for interval in intervals})
    if direction not in known and (direction or len(known) > 1):
        raise Question("choose the direction to read", "column", "one of " + ", ".join(map(repr, known)))
    tests: list[dict[float, tuple[float, str]]] = []
    last_end_s = float("inf")
    for _, start_s, end_s, rate in (each for each in intervals if direction in (None, each[0])):
        if end_s < last_end_s:
            tests.append({})
        # After --omit, the first start is wrong. The sum of parallel streams follows them, and replaces them.
        tests[-1][end_s], last_end_s = (start_s if min(tests[-1], default=end_s) < end_s else 0, rate), end_s
    # Some versions print a test twice, and iperf 2's summary looks like a test of one interval.
    rows = [f"start (s)\trun\t{direction or known[0]}\tiperf3"]
    for run, test in enumerate(dict.fromkeys(tuple(test.items()) for test in tests if len(test) > 1), 1):
        # A server ends with a sliver, whose rate would otherwise hold for the rest of the run.
        spans_s = [end_s - start_s for end_s, (start_s, _) in test]
        whole = test[:-1] if len(test) > 2 and spans_s[-1] < spans_s[-2] / 2 else test
        rows += [f"{start_s}\t{run}\t{rate}\t" for _, (start_s, rate) in whole]
    yield "\n".join([*rows, ""])


def _from_json(text: str) -> Iterator[Interval]:
    text = re.sub(r"(?<=:)\s*-?(nan|inf)\b", "null", text)  # as C prints them
    at, decoder, intervals = 0, json.JSONDecoder(parse_int=float), []
    with contextlib.suppress(ValueError, RecursionError):  # A stream that was stopped may end within a line.
        while (at := text.find("{", at)) >= 0:
            document, at = decoder.raw_decode(text, at)
            match document:
                case {"event": "interval", "data": found} | {"intervals": found}:
                    intervals += found if isinstance(found, list) else [found]
    for item in (item for interval in intervals if isinstance(interval, dict) for item in interval.items()):
        match item:
            case direction, {"start": float(start_s), "end": float(end_s), **span} if not span.get("omitted"):
                yield direction, start_s, end_s, str(span.get("bits_per_second"))


def _from_text(text: str) -> Iterator[Interval]:
    own = re.sub(r"(?s)Server output:.*?(iperf Done|\Z)", "", text)
    for role, start, end, rate, prefix, unit, rest in _IPERF_TEXT.findall(own):
        if not re.search("sender|receiver|omitted", rest):
            base, bits = (1000, 1) if unit == "bit" else (1024, 8)
            rate_bps = float(rate) * bits * base ** " KMGT".index(prefix or " ")
            yield role or "sum", float(start), float(end), str(rate_bps)
