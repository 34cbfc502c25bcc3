"""What the files of known tools leave out or get wrong. docs/reference/logs.md says how each was checked."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ecomobifog.tables.answers import UNTIL_NEXT
from ecomobifog.tables.cells import TableColumn, find_unit
from ecomobifog.tables.dates import WHOLE_MS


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
