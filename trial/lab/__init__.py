"""A whole testbed on one machine."""
