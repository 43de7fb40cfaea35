"""The words and symbols by which a figure names a setting."""

from mcident.experiment.display import shown_value
from mcident.experiment.parameters import split_name
from mcident.report.figures import text
from mcident.studies.comparisons import ANY_RECEIVER
from mcident.studies.settings import setting_unit

# For each setting, or the last part of its name: its words, and its symbol in TeX.
_NAMES = {
    "D": ("diffusion coefficient", "D"),
    "v0": ("centre-line speed", "v_0"),
    "mean_velocity": ("mean speed", "U"),
    "flow_rate": ("flow rate", "Q"),
    "radius": ("radius", "R"),
    "decay": ("decay rate", r"k_\mathrm{d}"),
    "temperature": ("temperature", "T"),
    "viscosity": ("viscosity", r"\eta"),
    "pressure.drop": ("pressure drop", r"\Delta p"),
    "sampling.interval": ("sampling interval", r"\Delta t"),
    "sampling.duration": ("recorded time", r"T_\mathrm{rec}"),
    "noise.sigma": ("noise", r"\sigma"),
    "amount": ("molecules per pulse", "N"),
    "symbol_interval": ("symbol interval", r"T_\mathrm{s}"),
    "duration": ("duration", r"T_\mathrm{p}"),
    "z": ("position", "z"),
    "r": ("radial position", "r"),
    "phi": ("angle", r"\varphi"),
    "z_width": ("length", "w_z"),
    "r_width": ("radial width", "w_r"),
    "phi_width": ("arc", r"w_\varphi"),
    "length": ("length", "L"),
    "side": ("edge", "a"),
    "volume": ("volume", "V"),
    "uptake": ("uptake", "k"),
    "integration": ("counting time", r"T_\mathrm{c}"),
    "lag": ("lag", r"\tau"),
    "offset": ("background", "b"),
    "gain": ("gain", "g"),
    "on": ("binding rate", r"k_\mathrm{on}"),
    "off": ("unbinding rate", r"k_\mathrm{off}"),
    "receptors": ("receptors", r"N_\mathrm{R}"),
    "retention": ("retention", "k'"),
    "loss": ("loss", r"k_\mathrm{w}"),
}
_ONLY_OF_A_RELEASE = ("amount", "symbol_interval")


def setting_words(name: str) -> str:
    """Return a setting's words with its symbol, such as "symbol interval $T_s$"."""
    owner, key = ("", name) if name in _NAMES else split_name(name)
    words, symbol = _NAMES.get(key, (text(key.replace("_", " ")), ""))
    owner = owner.removesuffix(".binding")
    if owner in (ANY_RECEIVER, "release", "wall"):
        words = words if key in _ONLY_OF_A_RELEASE else f"{owner} {words}"
        owner = ""
    named = f"{words} ${symbol}$" if symbol else words
    return f"{named} of {text(owner)}" if owner else named


def setting_label(name: str, unit: str) -> str:
    """Return the label of an axis that shows a setting in this unit."""
    words = setting_words(name)
    power, _, rest = unit.partition(" ")
    if power.startswith("1e"):
        unit = f"$10^{{{power[2:]}}}$ {rest}".strip()
    return words[0].upper() + words[1:] + (f" ({unit})" if unit else "")


def setting_value(name: str, value: float) -> str:
    """Return a statement of a setting's value, for a panel's title."""
    return f"{setting_words(name)} = {shown_value(value, setting_unit(name))}"
