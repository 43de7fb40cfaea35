"""Finding the cause of a misfit, by fitting each candidate."""
