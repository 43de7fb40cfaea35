"""The key under which a journal holds a run: a hash of all that the run's result depends on.

Journals of format 1 hash the experiment as JSON, with every key of `_FORMAT_1` in it. A key that
has been added since is written only if it differs from its default. So a new optional key of the
experiment leaves the hash of every experiment that does not use it as it was.
"""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

from pydantic_core import to_json

from mcident._version import __version__
from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import LONE_RELEASE
from mcident.experiment.table import Table

# The keys of each table in format 1, in their order. Never add to these.
_FORMAT_1 = {
    "Experiment": "format channel releases receivers wall species parts artefacts uncertainty "
    "sampling noise fit track detect solver data recordings",
    "Channel": "radius length D v0 flow_given_as pressure_drop decay profile steps pulsation ramp "
    "spread temperature viscosity density fluid coil_radius",
    "FlowStep": "time v0",
    "Pulsation": "amplitude period phase",
    "Release": "shape name r phi z r_width phi_width z_width z_profile injection beta amount rate "
    "time event duration symbols symbol_interval heights height_spread inlet pilots alphabet "
    "message_length",
    "Injection": "drop time",
    "Inlet": "times values data baseline warnings",
    "Receiver": "shape name r phi z volume side radius length gain offset drift lag delay "
    "smoothing binding full_scale saturation",
    "Binding": "on off receptors",
    "Wall": "retention desorption loss",
    "Species": "name D fraction",
    "Part": "name kind volume radius length",
    "Artefact": "name kind receiver at width height c1 c2 c3 c4 c5",
    "Sampling": "interval duration",
    "Noise": "model sigma",
    "FitSettings": "free bounds per_recording loss spikes",
    "TrackSettings": "drift prior source_noise",
    "DetectSettings": "pilots count",
    "SolverSettings": "tolerance modes",
    "DataOptions": "sheet time columns time_unit clock rate flow_rate layout rows window encoding "
    "delimiter decimal missing",
    "Run": "name data set uncertainty noise",
}
_ROUNDING_ULPS = 8  # the most that a dozen products and quotients can differ by, in practice


def _document(value: Any) -> Any:
    """Return a table, or anything in one, as plain dictionaries and lists."""
    if isinstance(value, Table):
        keys = _FORMAT_1.get(type(value).__name__, "").split()
        for key, field in type(value).model_fields.items():
            if key not in keys and not field.exclude and getattr(value, key) != field.default:
                keys.append(key)
        return {key: _document(getattr(value, key, None)) for key in keys}
    if isinstance(value, Notice):
        return {"code": value.code, "message": value.message}
    if isinstance(value, tuple):
        return [_document(item) for item in value]
    return value


def _as_json(experiment: Experiment) -> str:
    document = _document(experiment)
    if [release.name for release in experiment.releases] == [LONE_RELEASE]:
        document = {("release" if k == "releases" else k): table for k, table in document.items()}
        document["release"] = document["release"][0]
        del document["release"]["name"]
    return to_json(document, inf_nan_mode="constants").decode()


def fingerprint(method: str, experiment: Experiment, name: str, content: bytes) -> str:
    """Return the hash of mcident's version, the method, the experiment, and a run's data."""
    version = __version__ if method == "fit" else f"{__version__} {method}"
    stamp = f"{version} {_as_json(experiment)}\0{name}\0".encode(errors="replace")
    return hashlib.sha256(stamp + content).hexdigest()


def within_rounding(experiment: Experiment) -> Iterator[Experiment]:
    """Yield the experiment with each v0 that differs from its own only in the last bits.

    A v0 that follows from a sheet's pressure or radius depends on the order of the arithmetic,
    and an older journal may have been written with another order.
    """
    v0 = experiment.channel.v0
    if not v0 or experiment.channel.flow_given_as == "v0":
        return
    for ulps in range(-_ROUNDING_ULPS, _ROUNDING_ULPS + 1):
        yield experiment.with_values({"v0": v0 + ulps * math.ulp(v0)})
