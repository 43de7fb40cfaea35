"""Stage 2: starting values from the data alone."""
