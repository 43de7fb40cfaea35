"""The trellis decoder, for on-off keying from one sender to one receiver.

The signal is cut into one row of a few values for each slot (`rows`). Each row is regressed on the
earlier readings and on the bits round it (`response`), which is an autoregressive model with an
exogenous input. The earlier readings carry the pulses' long tails, so a short window of bits is
enough, and the forward-backward algorithm gives their probabilities exactly (`trellis`).

Unlike the joint decoder, it follows links on which pulses do not simply add up. It loses to that
decoder where the readings are too noisy to stand for the tails.
"""

from mcident.detection.on_off.decoding import decode, decode_on_clock, suits

__all__ = ["decode", "decode_on_clock", "suits"]
