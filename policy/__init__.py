"""A policy picks a route for each frame. docs/policies.md describes these names."""

from ecomobifog.policy.interface import Frame, Policy, Result, Route
from ecomobifog.policy.view import Node, TestbedView

__all__ = ["Frame", "Node", "Policy", "Result", "Route", "TestbedView"]
