"""Tubes with receivers that absorb: rings of the wall, and whole cross-sections.

Neither couples the angular orders. The tube is cut into stretches with a uniform wall, whose
solutions in the Laplace domain are joined at the cuts.
"""
