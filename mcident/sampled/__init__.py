"""What takes both the model and random draws, and so lies above `channel` and `particles`."""
