"""The decoder for any alphabet, any number of senders and receivers, and readings with gaps."""
