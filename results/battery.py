"""How long a mobile's battery lasts at a run's mean power."""

from ecomobifog.results.schema.nodes import MeterRecord
from ecomobifog.results.schema.summary import BatteryRecord

MODEL_COVERS = "idle power, CPU and radios; not a screen, a camera, other programs or the supply's losses"


def battery_life(capacity_j: float, power_w: float | None, source: str | MeterRecord) -> BatteryRecord:
    """`source` is the meter that gave the power, or else the label of the power models."""
    return BatteryRecord(
        capacity_j=capacity_j,
        power_w=power_w,
        energy_source=source if isinstance(source, str) else source.source,
        covers=MODEL_COVERS if isinstance(source, str) else source.covers,
        life_s=capacity_j / power_w if power_w else None,
    )
