"""Many runs: batches, experiment design and error rates."""
