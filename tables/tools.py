"""What the headers of known tools leave out or get wrong. docs/logs-and-traces.md gives each one's source."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ecomobifog.tables.columns import TableColumn, find_unit


@dataclass(frozen=True)
class KnownTool:
    name: str
    # Matches the start of the header: its names in lower case, each followed by a comma.
    header: str
    units: Mapping[str, str] = field(default_factory=dict)
    # The first of these that the file has is read by default.
    prefers: Sequence[str] = ()
    file_name: str = ""
    estimates: str = ""  # when its figures come from a model, though its file does not say so


TOOLS = (
    # It writes seconds under "Time(ms)".
    KnownTool("PyMonsoon", r"time\(ms\),(main|usb|aux)\(ma\),", {"time(ms)": "s"}, ["main(ma)"]),
    KnownTool(
        "Joulescope",
        r"time,current,voltage,power,charge,energy,",
        {"time": "s", "current": "A", "voltage": "V", "power": "W", "energy": "J"},
    ),
    # It exports a file for each channel, and only the file's name says which.
    *(
        KnownTool(
            "Otii", r"timestamp,value,$", {"timestamp": "s", "value": unit}, file_name=rf"\w+ {word} - "
        )
        for word, unit in (("power", "W"), ("current", "A"))
    ),
    KnownTool(
        "PowerJoular",
        r"date,cpu utilization,total power( \(w\))?,cpu power,gpu power,",
        {"total power": "W", "cpu power": "W", "gpu power": "W"},
        ["total power", "total power (w)"],
        estimates="on a Raspberry Pi",
    ),
    KnownTool(
        "PowerJoular",
        r"date,cpu utilization,cpu power,$",
        {"cpu power": "W"},
        ["cpu power"],
        estimates="for one process",
    ),
    # In the order of its own summary.
    KnownTool(
        "EnergiBridge",
        r"delta,time,(.*,)?(cpu|system|package)_(power \(watts\)|energy \(j\)),",
        prefers=["cpu_power (watts)", "system_power (watts)", "cpu_energy (j)", "package_energy (j)"],
    ),
    KnownTool(
        "G-NetTrack",
        r"timestamp,(.*,)?dl_bitrate,ul_bitrate,",
        {"dl_bitrate": "kbit/s", "ul_bitrate": "kbit/s"},
        ["dl_bitrate"],
    ),
)


def recognise(columns: list[TableColumn], file_name: str) -> tuple[KnownTool | None, list[TableColumn]]:
    """The tool that wrote this header, if it is known, and the columns with that tool's units."""
    header = "".join(f"{column.name.lower()}," for column in columns)
    for tool in TOOLS:
        if re.match(tool.header, header) and re.match(tool.file_name, file_name, re.IGNORECASE):
            units = [find_unit(tool.units.get(column.name.lower(), "")) for column in columns]
            return tool, [c.in_unit(unit) if unit else c for c, unit in zip(columns, units, strict=True)]
    return None, columns
