"""From text to cells, and what a cell holds."""
