"""The engine that finds a plan for each link, and keeps it while a fit moves nearby."""

import math
from collections import deque

from mcident.channel.engines.engine import in_seconds
from mcident.channel.engines.tabulated.plan import Plan, make_plan, plan_coordinates, shared_plan
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

_KEPT_PLANS = 64
_KEPT_CHOICES = 32
_INERT_COORDINATES = 9  # those of `plan_coordinates` that describe neither a wall nor a coil
_FINITE_DIFFERENCE = 0.01  # links within this distance are taken for the ends of one


class Tabulated:
    """An engine for every path, whose tables serve all nearby values of D and v0.

    If `fitting`, it will be asked for many similar links, and changes its plan as rarely as it can.
    With `any_source`, the release's place or spread across the tube will vary too.
    """

    def __init__(self, tolerance: float, fitting: bool = False, any_source: bool = False) -> None:
        self.tolerance = tolerance
        self._fitting = fitting
        self._any_source = any_source
        self._plans: list[Plan] = []  # the one that was used last comes first
        self._choices: deque[tuple[list[float], Plan]] = deque(maxlen=_KEPT_CHOICES)

    def _plan(self, link: Link, horizon: float) -> Plan:
        if not self._fitting:
            return shared_plan(link, horizon, self.tolerance)

        # Several links take turns, and each must keep its plan across a finite difference.
        place = plan_coordinates(link)[:_INERT_COORDINATES]
        for earlier, plan in self._choices:
            if math.dist(earlier, place) < _FINITE_DIFFERENCE and plan.serves(link, horizon):
                return plan
        plan = self._most_recent_plan(link, horizon)
        self._choices.appendleft((place, plan))
        return plan

    def _most_recent_plan(self, link: Link, horizon: float) -> Plan:
        """Return the most recently used plan that serves the link, or else a new one.

        A change of plan makes the response jump slightly, which would keep a fit from converging.
        """
        for i, plan in enumerate(self._plans):
            if plan.serves(link, horizon):
                self._plans.insert(0, self._plans.pop(i))
                return plan
        plan = make_plan(link, horizon, self.tolerance, self._any_source, self._plans)
        self._plans = [plan, *self._plans[:_KEPT_PLANS]]
        return plan

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        """Return the path's pulse, as `Engine.pulse` does. Walls and coils have no derivatives."""
        plan = self._plan(path.link, until / path.clock)
        slopes = slopes and not (path.link.wall or path.link.stirring)
        response = plan.response(path.link, slopes)
        return in_seconds(path, plan.grid.points, response, plan.grid, plan.error, slopes)
