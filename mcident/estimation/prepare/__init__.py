"""The first stage of a fit selects the usable samples, describes them, and lists the unknowns."""
