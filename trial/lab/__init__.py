"""A whole testbed on one machine."""

from ecomobifog.trial.lab.lab import Lab

__all__ = ["Lab"]
