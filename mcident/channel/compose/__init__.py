"""What acts on any engine's response: lags, parts in series, mixtures, and sources in time."""
