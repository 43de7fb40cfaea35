"""The modal solver. Unless a docstring says otherwise, lengths are in radii and time is D t/R²."""

import numpy as np

# glibc returns freed memory to the system unless it has seen a block this large, and faulting the
# solver's temporary arrays in again and again doubles its time. The block is never touched.
np.empty(30 * 2**20, np.uint8)
