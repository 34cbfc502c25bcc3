"""A policy picks a route for each frame. docs/reference/policies.md describes these names."""

from ecomobifog.policy.interface import Frame, Policy, Result, Route
from ecomobifog.policy.view import NodeView, TestbedView

__all__ = ["Frame", "NodeView", "Policy", "Result", "Route", "TestbedView"]
