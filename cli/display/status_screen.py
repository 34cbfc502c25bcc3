"""What `status` shows: a row for each node, then each mobile's stream."""

from collections.abc import Iterator, Mapping, Sequence

from ecomobifog.cli.display.output import Block, TextTable
from ecomobifog.cli.display.run_summary import describe_agreement, describe_counts, describe_plan
from ecomobifog.common.typed import Plain, ShapeError, structure
from ecomobifog.common.units import format_quantity as quantity
from ecomobifog.results.schema.status import MobileStatus, ServerStatus


def describe_testbed(name: str, notices: Mapping[str, Plain | None], problems: Sequence[str]) -> list[Block]:
    """`notices` are as they came over the network, and None for a node that is silent."""
    rows, details = [], list[Block]()
    # A mobile sends its status only over a radio that is awake, but its servers know that it is there.
    clones = [notice.get("clones") for notice in notices.values() if notice]
    served = {name for names in clones if isinstance(names, dict) for name in names}
    for node, notice in notices.items():
        try:
            status = _read(notice) if notice else None
        except ShapeError:
            rows.append((node, "", "its status cannot be read", ""))
            continue
        rows.append(
            (node, *(_row(status) if status else ("", "quiet" if node in served else "not heard from", "")))
        )
        if isinstance(status, MobileStatus):
            details += _stream(node, status)
    table = TextTable(("Node", "tier", "state", "power"), rows)
    return [f"Testbed {name}", "", table, *details, *(f"\n{problem}" for problem in problems)]


def _read(notice: Plain) -> MobileStatus | ServerStatus:
    if notice.get("tier") == "mobile":
        return structure(notice, MobileStatus)
    return structure(notice, ServerStatus)


def _row(status: MobileStatus | ServerStatus) -> tuple[str, str, str]:
    power = status.power
    source = "measured" if power.measured else "simulated"
    watts = "unknown" if power.watts is None else f"{quantity(power.watts, 'W')} ({source})"
    if isinstance(status, ServerStatus):
        clones = ", ".join(f"{name} at {quantity(hz, 'Hz')}" for name, hz in status.clones.items())
        return status.tier, f"{len(status.clones)}/{status.max_clones} clones {clones}", watts
    if power.watts is None and status.energy_modelled_j:
        watts = f"{quantity(status.energy_modelled_j * status.frames_per_s, 'W')} (modelled, all nodes)"
    return status.tier, f"{status.app} at {status.frames_per_s:.1f} frames/s", watts


def _stream(name: str, status: MobileStatus) -> Iterator[Block]:
    timing = f"the last took {quantity(status.time_s, 's')} of {quantity(status.deadline_s, 's')}"
    yield from ("", f"{name}: {describe_counts(status)}; {timing}")
    if status.agreement:
        yield f"  Agreement {describe_agreement(status.agreement, status.quality)}"
    yield from (f"  {server} is {state}" for server, state in status.servers.items() if state != "open")
    yield from (f"  WiFi signal on {interface}: {dbm:g} dBm" for interface, dbm in status.wifi_dbm.items())
    yield from describe_plan(status.plan) if status.plan else ["  profiling"]
    if links := [
        (
            f"{link.sender} → {link.receiver}",
            quantity(link.capacity_bps, "bit/s"),
            quantity(link.rtt_s, "s"),
            f"{link.resend_rate:.1%}",
        )
        for link in status.links
    ]:
        yield from ("", TextTable(("Link", "capacity", "round trip", "resent"), links))
    if parts := [(p.node, p.part, quantity(p.energy_modelled_j, "J")) for p in status.energy_parts]:
        yield from ("", TextTable(("Node", "part", "modelled energy per frame"), parts))
