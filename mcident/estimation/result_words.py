"""The summary with which a fit's result begins: what to quote, and whether to trust it.

The terminal, the report, a notebook and `print(result)` all show these same sentences.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcident.errors import ALARM
from mcident.experiment.parameters import KINDS, Role, bare, split_name, with_role

if TYPE_CHECKING:
    from mcident.estimation.result import Estimate, FitResult

_MOST_QUOTED = 12
_MOST_TUBES = 4
# These scale or shift the readings, and say nothing about the tube or the particles.
_NUISANCES = (Role.GAIN, Role.BASELINE, Role.HEIGHT)
# These alarms concern single parameters, which get no value. The other values still hold.
_ABOUT_MISSING_VALUES = ("not-identifiable", "second-solution", "which-tube")

# By the last part of a parameter's name. A name that explains itself is left out.
_MEANINGS = {
    "D": "the diffusion coefficient",
    "v0": "the speed on the tube's axis",
    "mean_velocity": "the mean speed, which is half of v0",
    "r": "the distance from the tube's axis",
    "phi": "the angle round the axis",
    "z": "the position along the tube",
    "time": "the time of the release",
    "times": "the time of one release",
    "repeatability": "the relative standard deviation of D between injections",
    "amount": "the number of particles released",
    "decay": "the rate at which the particles decay",
    "lag": "the sensor's time constant",
    "fraction": "this species' share of the signal",
    "spread": "the standard deviation of ln D",
    "retention": "the amount on the wall over the amount in the fluid",
    "desorption": "the rate at which particles leave the wall",
    "loss": "the speed at which the wall removes particles",
    "hydrodynamic_radius": "the particles' size, from D",
    "mean_hydrodynamic_radius": "the particles' mean size, weighted by signal",
    "gain": "the sensor's scale",
    "offset": "the sensor's baseline",
}
_MEANINGS_IN_PLUG_FLOW = {
    "D": "the axial dispersion coefficient",
    "v0": "the mean speed, as the flow is a plug",
}
_REGIMES = {
    "flow-dominant": "the particles stay near their streamlines, so the signal says little about D",
    "mixed": "the particles diffuse part of the way across the tube, so the signal depends both on "
    "D and on where in the cross-section they started",
    "dispersive": "the particles mix across the tube, so the pulse's width gives D, but nothing "
    "shows where in the cross-section they started",
}


@dataclass(frozen=True)
class Summary:
    """A `heading`, the `values` to quote with their meanings, and `remarks` in whole sentences."""

    heading: str
    values: list[str]
    remarks: list[str]

    def __str__(self) -> str:
        return "\n".join([self.heading, *(f"  {value}" for value in self.values), *self.remarks])


def titled(result: FitResult, label: str) -> str:
    """Return a label such as "v0@2" with its recording called as people call it: "v0@run2.csv"."""
    name, at, recording = label.partition("@")
    return name + at + result._titles.get(recording, recording)


def listed_estimates(result: FitResult) -> dict[str, Estimate]:
    """Return every estimate under its titled label, with the other forms of each v0 after it."""
    listed = {}
    for label, estimate in {**result.parameters, **result.derived}.items():
        if bare(label) != "v0":
            listed[titled(result, label)] = estimate
            continue
        forms = {label: estimate, **result._mean_speeds, **result._flow_rates}
        # A tank has no speed, so if the flow enters through one, only its rate means anything.
        has_speed = not (result._flow_rates and result.experiment.tubes[0].is_tank)
        for key in ("v0", "mean_velocity", "flow_rate") if has_speed else ("flow_rate",):
            if (form := label.replace("v0", key, 1)) in forms:
                listed[titled(result, form)] = forms[form]
    return listed


def _key(label: str) -> str:
    return split_name(bare(label))[1]


def _value_line(label: str, estimate: Estimate, meanings: Mapping[str, str]) -> str:
    meaning = meanings.get(_key(label))
    if estimate.value is None or not estimate.stderr:
        named = f"{label}, {meaning}," if meaning else label
        return f"{named} gets no value; its verdict says why"
    return f"{label} = {estimate.summary()}" + (f", {meaning}" if meaning else "")


def _tube_line(release: str, probabilities: Mapping[str, float]) -> str:
    """Name the most probable tubes of a release, which come first in `probabilities`."""
    likely = [(tube, share) for tube, share in probabilities.items() if share >= 0.01]
    named = [f"{tube} (probability {share:.0%})" for tube, share in likely]
    more = f", or one of {len(named) - _MOST_TUBES} more" if len(named) > _MOST_TUBES else ""
    return f"{release}.tube = {' or '.join(named[:_MOST_TUBES])}{more}"


def _value_lines(result: FitResult) -> list[str]:
    """Return a line for each parameter of interest, those that all recordings share first."""
    listed = listed_estimates(result)
    nuisances = {key for key, kind in KINDS.items() if kind.role in _NUISANCES}
    if all(release.shape == "uniform" for release in result.experiment.releases):
        nuisances.add("times")  # of injections; only a point source's bursts are of interest
    listed = {n: e for n, e in listed.items() if _key(n) != "D" or "[" not in n}
    chosen = [label for label in listed if _key(label) not in nuisances] or list(listed)
    chosen.sort(key=lambda label: "@" in label)
    plug = result.experiment.channel.profile == "plug"
    meanings = _MEANINGS | _MEANINGS_IN_PLUG_FLOW if plug else _MEANINGS
    if result.experiment.tubes and not plug:
        meanings = meanings | {"v0": "the speed on the axis of the first tube"}
    lines = [_tube_line(name, probabilities) for name, probabilities in result.tubes.items()]
    lines += [_value_line(label, listed[label], meanings) for label in chosen[:_MOST_QUOTED]]
    if len(chosen) > _MOST_QUOTED:
        lines.append(f"and {len(chosen) - _MOST_QUOTED} more")
    return lines


def _heading(result: FitResult) -> str:
    alarms = dict.fromkeys(w.code for w in result.warnings if w.level == ALARM)
    if doubts := [code for code in alarms if code not in _ABOUT_MISSING_VALUES]:
        named = f"alarm {doubts[0]}" if len(doubts) == 1 else f"alarms {', '.join(doubts)}"
        return f"These values may be wrong. Read the {named} before you quote them."
    return "What to quote"


def _about_residuals(result: FitResult) -> Iterator[str]:
    if any(warning.code == "model-mismatch" for warning in result.warnings):
        yield "The residuals failed their tests, so the model lacks something that the rig has."
    elif result.failed_tests:
        yield "The residuals failed a test, but they do not point to a fault of the model."
    elif result.tests:
        yield "The residuals passed their tests."


def _passes_a_tube(result: FitResult) -> bool:
    """Return whether any particles in a fitted network pass a tube, and not only tanks."""
    fitted = result.fitted()
    network = fitted.network
    sources = [network[release.tube] for release in fitted.releases]
    passed = [*sources, *(network[name] for one in sources for name in network.fed_by(one))]
    return not all(vessel.is_tank for vessel in passed)


def _about_alpha(result: FitResult) -> Iterator[str]:
    """Say what alpha is, and what its value means for this rig."""
    if result.experiment.channel.profile == "plug":  # nothing varies across the tube
        return
    if result.experiment.tubes and not _passes_a_tube(result):
        yield "The particles pass only stirred tanks, so D has no effect on their signal."
        return
    regimes = [source.regime for source in result.recordings]
    alphas = sorted(regime.alpha for regime in regimes if regime.alpha is not None)
    if not alphas:
        yield "There is no flow, so the particles reach the receiver by diffusion alone."
        return
    value = " to ".join(dict.fromkeys(f"{float(f'{a:.3g}'):g}" for a in (alphas[0], alphas[-1])))
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    if unknown := [name for name in transport if not result[name].identifiable]:
        value += f" at the best fit, but that is uncertain, as {bare(unknown[0])} has no value"
    receivers = result.experiment.receivers
    place = f" to {receivers[0].name}" if len({(r.tube, r.z) for r in receivers}) > 1 else ""
    meaning = f"the travel time{place} divided by the time to diffuse across the tube"
    sentences = [f"alpha, {meaning}, is {value}."]
    # A model that misses the data, and gives no D or v0, says nothing about the regime either.
    if not (unknown and any(warning.code == "model-mismatch" for warning in result.warnings)):
        names = dict.fromkeys(regime.name for regime in regimes if regime.name in _REGIMES)
        sentences += [f"In this {name} regime {_REGIMES[name]}." for name in names]
    yield " ".join(sentences)


def summary_of(result: FitResult) -> Summary:
    """Return what a reader needs first from a fit."""
    errors = " ".join(["Each ± is one standard error.", *_about_residuals(result)])
    return Summary(_heading(result), _value_lines(result), [errors, *_about_alpha(result)])
