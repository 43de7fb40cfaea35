"""Finding a plan for each link, and keeping it while a fit moves nearby."""

import math
from collections import deque

from mcident.channel.engines.engine import in_seconds
from mcident.channel.engines.tabulated.plan import Plan, make_plan, plan_coordinates, shared_plan
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

_KEPT_PLANS = 64


class Tabulated:
    """If `fitting`, links will vary; with `any_source`, so will the release's place or spread."""

    def __init__(self, tolerance: float, fitting: bool = False, any_source: bool = False) -> None:
        self.tolerance = tolerance
        self._fitting = fitting
        self._any_source = any_source
        self._plans: list[Plan] = []
        self._served: deque[tuple[list[float], Plan]] = deque(maxlen=32)

    def _plan(self, link: Link, horizon: float) -> Plan:
        if not self._fitting:
            return shared_plan(link, horizon, self.tolerance)

        # Several links take turns, and each must keep its plan across a finite difference.
        place = plan_coordinates(link)
        for known, plan in self._served:
            if math.dist(known[:9], place[:9]) < 0.01 and plan.serves(link, horizon):
                return plan
        self._served.appendleft((place, self._latest(link, horizon)))
        return self._served[0][1]

    def _latest(self, link: Link, horizon: float) -> Plan:
        # The plan used last comes first, so that the model is smooth while a fit converges.
        for i, plan in enumerate(self._plans):
            if plan.serves(link, horizon):
                self._plans.insert(0, self._plans.pop(i))
                return plan
        plan = make_plan(link, horizon, self.tolerance, self._any_source, self._plans)
        self._plans = [plan, *self._plans[:_KEPT_PLANS]]
        return plan

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        plan = self._plan(path.link, until / path.clock)
        slopes = slopes and not (path.link.wall or path.link.stirring)
        response = plan.response(path.link, slopes)
        return in_seconds(path, plan.grid.points, response, plan.grid, plan.error, slopes)
