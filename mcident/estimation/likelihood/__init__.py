"""The likelihood that all stages of a fit share, its minimiser, and the error bars at its minimum.

`objective` turns a model and data into residuals, by one likelihood from `traces` for each signal.
`optimiser` minimises them. `residuals` and `residual_tests` ask whether what is left is noise.
`covariance` gives the error bars under the description of the noise that passes those tests.
"""
