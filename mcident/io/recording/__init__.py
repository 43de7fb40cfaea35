"""From timed columns to a `Recording`."""
