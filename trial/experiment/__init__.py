"""Field trials: a grid of runs, by a sound method."""
