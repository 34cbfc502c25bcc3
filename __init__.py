"""Spread a stream app over mobile, fog and cloud for the least energy within a deadline."""

__version__ = "0.2.0"
