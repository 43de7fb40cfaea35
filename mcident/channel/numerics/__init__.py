"""Splines, series and matrix exponentials. Nothing here knows of tubes."""
