"""Kalman filters on the closed-loop state-space model."""
