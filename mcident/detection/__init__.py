"""Decoding: the messages in a signal, for any alphabet, several senders and several receivers.

A recording passes through these steps, which `decoding.detect` runs in turn:

1. `screening` takes out what is no reading, and `sensors` inverts sensors that are not linear.
2. `pilots` fits the tube's model and the start to the first sender's pilots.
3. `acquisition` finds the other senders with a matched filter.
4. `decoder` hands the signal to a detector. `fixed` holds the textbook ones. `joint` and `on_off`
   learn the link from their own decisions, and give each symbol's probability.
5. `reliability` and `message` say how far the result can be believed.

`live` runs the same steps and the joint decoder on a window that slides along a stream.
"""
