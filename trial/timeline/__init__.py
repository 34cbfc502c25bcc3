"""A run or a trial as a trace, for Perfetto."""
