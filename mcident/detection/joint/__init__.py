"""The joint decoder, which learns the link and all senders' symbols together.

Each receiver's readings are modelled as

    reading(t) = baseline + sum over all senders' slots of height × pulse(t - slot's time) + noise

where the pulses (`response`), the slots' times (`transmission`) and the autoregressive noise
(`receiver`) are all unknown. `learner` estimates them by stochastic expectation maximisation, with
the symbols' probabilities from `inference` and `sampling`. `schedule` takes it through a recording,
and `lock` checks that no message has slipped against its pilots.
"""
