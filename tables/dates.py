"""Dates and times of day, as Unix time."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from ecomobifog.tables.answers import Question, TableAnswers

# Values of `time_unit`. Under the second, 4.11 is 4 s and 11 ms.
DATES, WHOLE_MS, DAYS = "dates", "dates+ms", ("days", "day", "d")
TIME_UNITS = 'a unit like "ms", "days" for a spreadsheet\'s dates, or a format like "%H%M%S"'
# A spreadsheet counts days from its epoch, and reaches the year 2000 at this count.
_SPREADSHEET_EPOCH, EARLIEST_SPREADSHEET_DAY = datetime(1899, 12, 30), 36526
_NO_DATE = datetime(1900, 1, 1)  # as strptime has it
_ZONES, _ORDERS = 'one like "UTC" or "Europe/Rome"', '"dmy" or "mdy"'
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_RUN_TOGETHER = re.compile(r"^(20\d\d-?[01]\d-?[0-3]\d)[-_ T]?([0-2]\d)-?([0-5]\d)-?([0-5]\d)[.,_]?(\d*)")
_STAMP = re.compile(
    r"(?:(?P<date>.+?)(?:,? |T|_))??(?P<hour>\d\d?)(?P<mark>:|\.(?=\d\d))(?P<minute>\d\d?)"
    r"(?:(?P=mark)(?P<second>\d\d?)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>[A-Z]{1,5})? ?(?:(?P<sign>[-+])(?P<offset>\d\d?(?::?\d\d)?))?"
)
_SECONDS = re.compile(r"(.*\d:\d\d:)([0-5]\d(?:\.\d+)?)([^,]*)")


def find_stamp(cell: str) -> re.Match[str] | None:
    found = _STAMP.fullmatch(_RUN_TOGETHER.sub(r"\1 \2:\3:\4.\g<5>0", " ".join(cell[:80].split())))
    # Alone, "12:30" may be hours or minutes.
    return found if found and (found["date"] or (found["mark"] == ":" and found["second"])) else None


class DateReader:
    """With `relative`, only differences matter, so a doubt that shifts all times alike is not a question."""

    def __init__(self, answers: TableAnswers, relative: bool, examples: Iterable[str]) -> None:
        if answers.date_order not in (None, "dmy", "mdy"):
            raise Question(f"{answers.date_order!r} is not an order", "date_order", _ORDERS)
        try:
            self._zone = answers.zone and (UTC if answers.zone.upper() == "UTC" else ZoneInfo(answers.zone))
        except (KeyError, ValueError, OSError):
            raise Question(f"{answers.zone!r} is not a time zone", "zone", _ZONES) from None
        self._relative, self._unit = relative, answers.time_unit or ""
        self._order = answers.date_order or _evident_order(examples)
        # For each question that was not asked, what must then stay the same throughout the file.
        self.unanswered: dict[str, object] = {}
        self._minute, self._minute_s, self._first_s = "", 0.0, 0.0

    def __call__(self, cell: str) -> float:
        """A fast log repeats each minute many times, so only its seconds are read anew."""
        if self._unit or not (found := _SECONDS.fullmatch(cell)):
            return self._read(cell, cell)
        if (minute := f"{found[1]}00{found[3]}") != self._minute:
            self._minute_s, self._minute = self._read(minute, cell), minute
        return self._minute_s + float(found[2])

    def _read(self, text: str, cell: str) -> float:
        shown, name = repr(cell[:40]), ""
        try:
            if self._unit in DAYS:
                if (days := float(text.replace(",", "."))) < EARLIEST_SPREADSHEET_DAY:
                    return days * 86400
                moment = _SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86400, 3))
            elif "%" in self._unit:
                moment = datetime.strptime(text, self._unit)
            else:
                moment, name = self._parse(text, shown)
        except Question:
            raise
        except (ValueError, OverflowError, re.error):
            raise ValueError(f"{shown} is not a clear time; give its format as the time unit") from None
        if moment.year == _NO_DATE.year:
            seconds = (moment.replace(tzinfo=None) - _NO_DATE).total_seconds()
            self._first_s = self._first_s or seconds + 1
            # A time of day that is hours before the first one has passed midnight.
            return seconds + 86400 * (seconds < self._first_s - 7200)
        if moment.tzinfo or name in ("Z", "UTC", "GMT"):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not self._zone:
            # An abbreviation is no zone: CST is used in Chicago, Havana and Shanghai.
            self._assume(name, Question(f"{shown} has no time zone", "zone", _ZONES))
        first, again = (moment.replace(tzinfo=self._zone or UTC, fold=fold) for fold in (0, 1))
        return (again if name == again.tzname() != first.tzname() else first).timestamp()

    def _parse(self, text: str, shown: str) -> tuple[datetime, str]:
        if not (found := find_stamp(text)):
            raise ValueError
        hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
        if minute > 59 or second > 60 or (found["date"] and hour > 23):
            raise ValueError
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "pm")
        fraction = found["fraction"] or "000"
        if self._unit == WHOLE_MS:
            fraction = fraction.zfill(3)
        elif len(fraction) < 3 and len(found["minute"] + found["second"]) < 4 and self._unit != DATES:
            choices = f'"{DATES}" if 4.11 is 4.110 s, or "{WHOLE_MS}" if it is 4.011 s'
            raise Question(f"{shown} leaves out leading zeros", "time_unit", choices)
        day = self._date(found["date"], shown) if found["date"] else _NO_DATE
        if digits := (found["offset"] or "").replace(":", ""):
            day = datetime.fromisoformat(f"{day}{found['sign']}{digits.zfill(4 if len(digits) > 2 else 2)}")
        since_midnight_s = hour * 3600 + minute * 60 + second + float(f"0.{fraction}")
        return day + timedelta(seconds=since_midnight_s), found["zone"] or ""

    def _date(self, text: str, shown: str) -> datetime:
        numbers = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text))
        named = [str(number) for number, name in enumerate(_MONTHS, 1) if name in text.lower()]
        day, month, year = map(int, [*numbers[:1], *named, *numbers[1:]])
        if len(numbers[0]) == 4:
            day, year = year, day
        elif not named and "." not in text:  # No country puts the month first with dots.
            if not self._order and (day != month or self._relative):
                doubt = Question(f"{shown} may have the day or the month first", "date_order", _ORDERS)
                self._assume((day, month), doubt)
            if self._order == "mdy" if self._order else month > 12:
                day, month = month, day
        return datetime(year + 2000 * (year < 100), month, day)

    def _assume(self, constant: object, question: Question) -> None:
        if not self._relative or self.unanswered.setdefault(question.key, constant) != constant:
            raise question


def _evident_order(cells: Iterable[str]) -> str | None:
    """A day above 12 settles it, but never that of one row alone."""
    pairs = [(int(m[1]), int(m[2])) for cell in cells if (m := re.match(r"(\d\d?)[-/](\d\d?)[-/]\d\d", cell))]
    lead = sum((first > 12) - (second > 12) for first, second in pairs)
    return None if abs(lead) < 2 else "dmy" if lead > 0 else "mdy"
