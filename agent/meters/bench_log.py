"""Read the log of a bench meter into samples on Unix time, to be aligned with a run afterwards.

Every agent imports this module, so the reader and NumPy are imported only when a log is read.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from ecomobifog.results.samples import Sample

if TYPE_CHECKING:
    from ecomobifog.tables.answers import TableAnswers, TableSource


def read_bench_log(
    path: Path,
    offset_s: float = 0.0,
    *,
    column: str | None = None,
    volts: float | None = None,
    zone: str | None = None,
    unit: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    channel: str | None = None,
    each_row: str | None = None,
) -> list[Sample]:
    """Raises InputError with the line and the fix. A bad row is a gap.

    `offset_s` is added to each time: it corrects the meter's clock, or is the Unix time at which a log
    that counts from 0 began. `volts` stands in for a missing voltage column. The other arguments say
    what the file leaves open; the error names the one that is needed. See docs/reference/logs.md.
    """
    from ecomobifog.tables.answers import TableAnswers

    answers = TableAnswers(
        column=column,
        unit=unit,
        time_column=time_column,
        time_unit=time_unit,
        zone=zone,
        date_order=date_order,
        decimal=decimal,
        channel=channel,
        each_row=each_row,
    )
    return samples_and_source(path, answers, volts, offset_s)[0]


def samples_and_source(
    path: Path, answers: "TableAnswers", volts: float | None, offset_s: float = 0.0, relative: bool = False
) -> tuple[list[Sample], "TableSource"]:
    """With `relative`, dates may lack what it takes to place them on the calendar."""
    from ecomobifog.tables.meter_logs import read_meter_log

    stretches, source = read_meter_log(path, answers, volts, offset_s, relative)
    return list(map(Sample._make, stretches)), source
