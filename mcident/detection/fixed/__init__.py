"""The textbook detectors of on-off keying, which take the channel as known and fixed."""
