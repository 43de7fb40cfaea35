"""Turning a fitted attempt into the explanation that a user reads."""

import json
import math
from collections.abc import Iterator
from typing import Any

import tomli_w

from mcident.diagnosis.attempts import Attempt
from mcident.diagnosis.causes import CAUSES, Nothing
from mcident.diagnosis.result import Explanation, FoundSpecies
from mcident.experiment.additions import deficits, shares_of
from mcident.experiment.parameters import Role

_NO_INTERVAL = (None, None)


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()}


def _lines(attempt: Attempt) -> str:
    """Return the text to add to the experiment file."""
    if not attempt.added:
        return ""
    blocks = []
    for addition in attempt.added:
        for key, rows in addition.rows.items():
            blocks += [f"[[{key}]]\n{tomli_w.dumps(_rounded(row))}" for row in rows]
        for key, table in addition.channel.items():
            blocks.append(f"[channel.{key}]\n{tomli_w.dumps(_rounded(table))}")
    fit = attempt.experiment.fit
    free = fit.model_dump()["free"]  # with the free tubes
    blocks.append(f"[fit]\nfree = {json.dumps(free, ensure_ascii=False)}")
    if fit.per_recording:
        blocks.append(f"per_recording = {json.dumps(fit.per_recording, ensure_ascii=False)}")
    for addition in attempt.added:
        for name, (low, high) in addition.bounds.items():
            blocks.append(f'bounds."{name}" = [{low:.6g}, {high:.6g}]')
    if any(addition.heirs for addition in attempt.added):
        blocks.append("# and remove D from [channel] and [fit.bounds]")
    if any("releases" in addition.rows for addition in attempt.added):
        blocks.append("# and turn [release] into the first of [[releases]]")
    return "\n".join(blocks)


def _species(attempt: Attempt, with_intervals: bool) -> Iterator[FoundSpecies]:
    species = attempt.values.species
    for one, fraction in zip(species, shares_of(species), strict=True):
        estimate = attempt.result.parameters.get(f"{one.name}.D") if with_intervals else None
        interval = estimate.interval if estimate else _NO_INTERVAL
        yield FoundSpecies(one.name, one.D or math.nan, interval, fraction)


def _fastest(attempt: Attempt) -> tuple[float | None, str]:
    """Return the sample's largest fitted D and its parameter's name, or None if no D is free."""
    lacking = deficits(attempt.experiment.species, attempt.experiment.fit.bounds)
    pairs = zip(attempt.optimum.objective.variables, attempt.optimum.x, strict=True)
    fitted = [
        (variable.value(at), variable.name)
        for variable, at in pairs
        if variable.role is Role.DIFFUSION and variable.reported and variable.owner not in lacking
    ]
    return max(fitted, default=(None, ""))


def explanation_of(attempt: Attempt, least: float, plausible: bool, closest: bool) -> Explanation:
    """Describe an attempt. `least` is the best score. Only those that count get an interval."""
    causes = attempt.codes
    D, name = _fastest(attempt)
    interval: tuple[float | None, float | None] = _NO_INTERVAL
    if plausible:
        warned = {warning.code for warning in attempt.result.warnings}
        causes += [code for code, cause in CAUSES.items() if warned.intersection(cause.warnings)]
    if name and (plausible or closest):
        D = attempt.result[name].best
        interval = attempt.result[name].interval
    return Explanation(
        causes=tuple(dict.fromkeys(causes)) or (Nothing.code,),
        plausible=plausible,
        worse_by=attempt.score - least,
        residual=attempt.problem.residual(attempt.optimum),
        D=D,
        interval=interval,
        lines=_lines(attempt),
        experiment=attempt.experiment,
        curves=attempt.problem.curves(attempt.optimum),
        species=tuple(_species(attempt, plausible or closest)),
        closest=closest,
        forms={one.cause.code: one.form for one in attempt.added if one.form},
    )
