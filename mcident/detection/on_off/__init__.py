"""The decoder for on-off keying from one sender to one receiver.

That link is small enough for an exact trellis, which makes several times fewer errors where
pulses overlap heavily.
"""
