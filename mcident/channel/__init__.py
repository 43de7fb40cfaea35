"""The modal solver. Unless a docstring says otherwise, lengths are in radii and time is D t/R²."""
