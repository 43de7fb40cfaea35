"""The engine for point releases, whose cost does not grow as the flow gets faster.

`sizing` decides what one octave of time needs, and `table` computes its table. `octave` sums the
response from that table, and `engine` joins the octaves into a pulse.
"""
