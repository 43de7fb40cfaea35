"""The state-space form, which filters and unsteady flow step through time."""
