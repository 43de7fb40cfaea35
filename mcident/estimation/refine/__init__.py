"""The third stage of a fit finds the maximum likelihood, with the noise that the data show."""
