"""The default engine, which sums the response from tables that serve every D and v0.

`tables` computes a table, and `open_tube` sums the response from it. `bands` cuts time into spans
that have a table each, and `plan` refines their sizes. `engine` keeps the plans during a fit.
"""
