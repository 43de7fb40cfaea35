"""The second stage of a fit is a global search, which finds starting values from the data."""
