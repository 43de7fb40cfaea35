"""The ingredients of the model: modes, shapes, the wall, and bounds on where particles are."""
