"""Decoding a stream, with a bounded delay and a cost for each sample that does not grow.

`backlog` keeps the recent samples. `watch` looks in them for the pilots, and fits the channel as
for a recording. `follower` then runs the joint decoder on a window that slides along the stream,
which makes it a fixed-lag smoother. `decoder` is the public object that drives the three.
"""
