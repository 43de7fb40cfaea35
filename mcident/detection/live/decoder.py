"""`LiveDecoder`: the messages in a stream, one sample at a time."""

import math
from collections.abc import Mapping

from numpy.typing import ArrayLike

from mcident.detection.live.backlog import Backlog
from mcident.detection.live.follower import Follower
from mcident.detection.live.outbox import Decision
from mcident.detection.live.watch import Watch
from mcident.detection.senders import senders_of
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.io.sample import checked_readings, checked_time
from mcident.threads import single_threaded

_WATCH_SLOTS = 2  # slots between two looks for the pilots


class LiveDecoder:
    """Decodes each release's message while its samples arrive.

    It waits for the pilots, however late they come, and learns the link from them as `detect`
    does. From then on each symbol comes out within `delay` of its release. The time and the memory
    for a sample do not grow with the length of the stream.

    With several releases, their stated times must say within about 30 slots how long after the
    first each one begins. No symbol comes out until all their pilots have passed.

    Parameters
    ----------
    experiment : Experiment
        The rig. Each release needs `symbol_interval`, `pilots` and `message_length`.

    Raises
    ------
    InputError
        If the experiment does not say what is sent, or times a release by an event.

    Examples
    --------
    >>> sent = link.replace({"release.symbols": "110100" + "0110"})
    >>> received = mcident.simulate(sent, noise=True)
    >>> decoder = mcident.LiveDecoder(link)
    >>> decisions = []
    >>> for time, reading in zip(received.time, received["rx"]):
    ...     decisions += decoder.update(time, reading)
    >>> [one.symbol for one in decisions + decoder.finish()]
    [0, 1, 1, 0]
    """

    def __init__(self, experiment: Experiment) -> None:
        self._senders = senders_of(experiment)
        for release in experiment.releases:
            if release.event:
                raise InputError(
                    f"{release.parameter('event')}: a stream cannot wait for it; remove it, since "
                    "the decoder finds the start from the pilots"
                )
        self._experiment = experiment
        self._slot = min(sender.interval for sender in self._senders)
        self._backlog = Backlog(experiment, self._slot)
        self._watch = Watch(self._senders)
        self._follower: Follower | None = None
        self._left_out: dict[str, Notice] = {}
        self._time = -math.inf
        self._looked = -math.inf  # when the pilots were last sought
        self._finished = False

    @property
    def delay(self) -> float | None:
        """The longest time in seconds from a symbol's release to its decision.

        It is None until the pilots have been found. It holds at the flow that they have shown.
        """
        return self._follower.delay if self._follower else None

    @property
    def is_complete(self) -> bool:
        """Whether every symbol of every message has been decided."""
        return bool(self._follower and self._follower.is_complete)

    def _look_for_pilots(self, last: bool = False) -> None:
        self._looked = self._time
        if found := self._backlog.trial():
            self._follower = self._watch.look(found[0], self._backlog.whole, last)
        if not self._follower:
            self._backlog.forget(self._time - self._watch.memory)

    def _follow(self, last: bool = False) -> list[Decision]:
        """Take all steps that the samples allow, and return their decisions."""
        follower = self._follower
        if not follower or not (last or follower.due <= self._time):
            return []
        found = self._backlog.trial()
        assert found
        trial, left_out = found
        self._left_out = left_out | self._left_out
        decisions = []
        while follower.due <= self._time and not follower.is_complete:
            decisions += follower.step(trial, self._time)
        if last:
            decisions += follower.finish(trial, self._time)
        self._backlog.forget(follower.oldest_needed)
        return decisions

    def update(
        self, time: float, readings: Mapping[str, float | None] | ArrayLike | None
    ) -> list[Decision]:
        """Take in one sample.

        Parameters
        ----------
        time : float
            The sample's time in seconds.
        readings : float, sequence or mapping
            A reading for each receiver, in order or by name. None or NaN marks a missing one.

        Returns
        -------
        list of Decision
            The symbols that this sample has decided. Most samples decide none.

        Raises
        ------
        InputError
            If the time runs backwards, the readings do not suit the receivers, or `finish` has
            been called.
        """
        if self._finished:
            raise InputError("this decoder's stream has ended; make a new LiveDecoder")
        row = checked_readings(self._experiment.receivers, readings)
        self._time = checked_time(time, self._time)
        if self.is_complete:
            return []
        self._backlog.add(self._time, row)
        if self._follower and self._time < self._follower.due:
            return []
        with single_threaded():
            if not self._follower and self._time >= self._looked + _WATCH_SLOTS * self._slot:
                self._look_for_pilots()
            return self._follow()

    def finish(self) -> list[Decision]:
        """End the stream, and decide the symbols that have been released so far.

        Returns
        -------
        list of Decision
            The symbols that were still waiting. Those that had not arrived yet are guesses, as
            their confidence shows. If more are missing, `warnings` holds ``cut-short``.
        """
        if self._finished:
            return []
        self._finished = True
        with single_threaded():
            if not self._follower:
                self._look_for_pilots(last=True)
            return [] if self.is_complete else self._follow(last=True)

    def _while_waiting(self) -> tuple[Notice, ...]:
        remedy = "Check the pilots, the symbol_interval and the column"
        if (rise := self._watch.unmatched) is not None:
            message = f"the signal rose at {rise:g} s, but not as the pilots would. {remedy}"
            return (Notice("no-signal", message),)
        if self._finished:
            return (Notice("no-signal", f"the stream has ended without any pilots. {remedy}"),)
        return ()

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What is doubtful so far. The code ``unreliable`` says that a message may be lost."""
        if not self._follower:
            return self._while_waiting()
        notices = list(self._left_out.values())
        for outbox in self._follower.outboxes:
            if outbox.warning:
                notices.append(outbox.warning)
            if self._finished and not outbox.is_complete:
                sender = outbox.sender
                message = f"the stream has ended after {outbox.decided} of {sender.length} symbols"
                notices.append(Notice("cut-short", f"{sender.name}: {message}"))
        return tuple(notices)
