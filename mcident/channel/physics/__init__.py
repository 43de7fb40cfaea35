"""The operators of the model, written once: modes, shapes, and bounds on where particles are."""
