"""The sample sheet of a batch: which sample each file holds, and how its run differed."""
