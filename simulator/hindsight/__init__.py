"""Two yardsticks for a run, from the scene's true costs. Nothing here comes from the planner."""

from dataclasses import replace

from ecomobifog.common.typed import KnobSetting
from ecomobifog.results.schema.replay import HindsightRecord
from ecomobifog.simulator.hindsight.bound import lower_bound
from ecomobifog.simulator.hindsight.costs import Costs
from ecomobifog.simulator.hindsight.fixed import best_fixed
from ecomobifog.simulator.playing import Simulation
from ecomobifog.simulator.scene import Workload


def hindsight(simulation: Simulation) -> HindsightRecord:
    """For a run that has been played."""
    world = simulation.world
    options = replace(
        world.setup.options,
        stream=replace(world.setup.options.stream, strategy="exact"),  # so that any server may be used
        frames=max(world.shell.frames_given, 1),
        duration_s=None,
        out=None,
        placement=None,
    )
    costs, floor = Costs(world.scene, options, world.shell.core.view.best_setting), options.stream.quality
    others = [] if floor is None else [its for its in world.allowed_settings() if its != costs.setting]
    keeping = [its for its in others if _keeps(world.scene.workload, its, costs.frames, floor or 0)]
    fixed = best_fixed([costs, *(Costs(world.scene, options, its) for its in keeping)], options)
    bounded = floor is None and not options.dataflow
    return HindsightRecord(
        run=simulation.yardstick(),
        fixed=fixed,
        per_frame=lower_bound(costs, min(fixed.on_time_share, options.stream.on_time)) if bounded else None,
        every_placement=costs.every_placement,
    )


def _keeps(workload: Workload, setting: KnobSetting, frames: int, floor: float) -> bool:
    """Whether it is known to run on every frame, and to keep the floor on average."""
    played = [workload.at(number, setting) for number in range(frames) if workload.knows(setting)]
    qualities = [its.quality for its in played if its.quality is not None and not its.raises]
    return len(qualities) == frames and sum(qualities) >= floor * frames - 1e-9
