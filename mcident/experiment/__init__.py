"""Frozen descriptions, in SI units, of an experiment and of what was recorded."""
