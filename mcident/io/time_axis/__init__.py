"""From the columns of a table to times in seconds."""
