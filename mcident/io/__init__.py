"""Files in and out.

Data pass through stages in a row, and each stage knows only those before it:

    files (bytes) -> cells -> table -> time_axis -> recording

`reader` runs that row, or one of the instruments' `formats`, and `inputs` pairs the result with an
experiment. `stream` reads rows as they arrive. `experiments` reads and writes experiment files.
"""
