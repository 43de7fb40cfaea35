"""Studies work on many runs: batches, tracer tests, experiment design and error rates."""
