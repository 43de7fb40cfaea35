"""Experiment, data and result files. Units are parsed here and nowhere else."""
