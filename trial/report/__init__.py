"""A trial's results as one page."""
