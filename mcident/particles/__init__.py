"""A Brownian simulator that shares nothing with the modal solver, so that each checks the other."""
