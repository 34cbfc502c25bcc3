"""How a file was read, for the user to check. The field names are keys in JSON."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class TableSource:
    tool: str | None
    column: str
    unit: str
    time_column: str
    time_unit: str
    bad_rows: int = 0
    first_fault: str | None = None
    # The keys that would have to be set to place the times on the calendar.
    unanswered: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    may_be_modelled: bool = False

    def is_measured(self, said: bool | None) -> bool:
        """Only the user can tell whether a tool that sometimes estimates had a meter to read."""
        return not self.may_be_modelled if said is None else said

    def __str__(self) -> str:
        read = (
            f"column {self.column!r} in {self.unit}, with times from {self.time_column!r} ({self.time_unit})"
        )
        parts = [f"{self.tool}: {read}" if self.tool else read, *self.notes]
        if self.bad_rows:
            count = "1 bad row" if self.bad_rows == 1 else f"{self.bad_rows} bad rows, the first"
            parts.append(f"left out {count} at {self.first_fault}")
        return "; ".join(parts)
