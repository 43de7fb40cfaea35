"""The decoder for the one link that is small enough for an exact trellis: on-off keying from one
sender to one receiver. Where pulses overlap heavily, it makes several times fewer errors.
"""
