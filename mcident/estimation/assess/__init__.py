"""Stage 4: intervals, verdicts and warnings."""
