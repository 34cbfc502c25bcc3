"""Two yardsticks for a run, from the scene's true costs. Nothing here comes from the planner."""

from dataclasses import replace

from ecomobifog.results.schema.replay import HindsightRecord
from ecomobifog.simulator.hindsight.bound import lower_bound
from ecomobifog.simulator.hindsight.costs import Costs
from ecomobifog.simulator.hindsight.fixed import best_fixed
from ecomobifog.simulator.playing import Simulation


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
    costs = Costs(world.scene, options)
    fixed = best_fixed(costs)
    return HindsightRecord(
        run=simulation.yardstick(),
        fixed=fixed,
        per_frame=lower_bound(costs, min(fixed.on_time_share, options.stream.on_time)),
        every_placement=costs.every_placement,
    )
