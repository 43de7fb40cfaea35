"""Least squares, and what its answer is worth."""
