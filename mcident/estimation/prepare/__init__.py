"""Stage 1: the usable samples, what they show without a model, and the unknowns."""
