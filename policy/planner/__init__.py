"""The default policy. docs/planner.md explains it.

The solver proposes placements, the sample of frames scores each at many speeds, and the least energy +
price × share missed wins. The same price decides whether to switch, to hedge and to measure.
"""

from ecomobifog.policy.planner.planner import Planner

__all__ = ["Planner"]
