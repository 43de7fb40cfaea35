"""What acts on any engine's response: lags, and sources in time."""
