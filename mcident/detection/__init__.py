"""Messages from a signal: any alphabet, several senders, and all receivers."""
