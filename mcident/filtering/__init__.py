"""Kalman filters that follow a rig's parameters sample by sample.

tracker, recorded     the public `Tracker`, `track` and `reconstruct`
running               one filter: its belief, its start-up and the trust in it
cycle, update         the Kalman equations
plant                 the model of the rig, as `modal_plant` or as `response_plant`
setup, unknowns       what is fixed before the first sample
"""
