"""From rows of cells, or from arrays, to named columns."""
