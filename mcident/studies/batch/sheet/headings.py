"""Which key of the experiment file a column's heading names, and in which unit."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from unicodedata import normalize

from mcident.experiment.experiment import Experiment
from mcident.io.cells.words import folded, words_of
from mcident.studies.batch.sheet.cells import squeezed
from mcident.studies.batch.sheet.keys import Key, full_names, keys_of
from mcident.studies.batch.sheet.units import rig_unit_of, suits
from mcident.studies.settings import setting_names

# What laboratories call the keys of the channel.
_SPELLINGS = {
    "diameter": "bore, inner diameter, internal diameter, diam, dia",
    "radius": "inner radius, internal radius",
    "temperature": "temp, temperatur",
    "pressure.drop": "pressure, pressure difference, driving pressure, run pressure, delta p",
    "flow_rate": "flow, volumetric flow, volumetric flow rate, volume flow",
    "mean_velocity": "mean speed, average velocity, average speed, linear velocity",
    "viscosity": "visc, dynamic viscosity",
    "D": "diffusion coefficient, diffusivity",
}
# These mean many things, so they count only with a unit that suits the key.
_SYMBOLS = {
    "diameter": "d, id",
    "radius": "r",
    "temperature": "t",
    "pressure.drop": "p, dp, \N{GREEK SMALL LETTER DELTA}p",
    "flow_rate": "q",
    "viscosity": "eta, \N{GREEK SMALL LETTER ETA}",
}
_TUBE_WORDS = ("tube", "tubing", "capillary", "channel")  # as in "capillary diameter"
# Outside [channel], a key needs its owner's name, since a column "time" or "volume" is mostly
# about the sample. These words, and those with an underscore, can only mean the key.
_TECHNICAL = {"gain", "offset", "drift", "lag", "sigma", "phi", "symbols", "desorption"}
# The word that marks a heading as one that is only to be copied.
COPY_MARK = "note"
_RIG_WORDS = {"diameter", "radius", "bore", "pressure", "temperature", "temp", "flow", "velocity"}
_RIG_WORDS |= {"speed", "viscosity", "distance", "length", "gain", "offset"}
_MISSPELT = 0.8  # difflib's similarity, which a slip of one letter in five still reaches
_LONGEST_HEADING = 200


@dataclass(frozen=True)
class Heading:
    """A heading that names a key.

    `unit` is the unit that it states. `exact` says whether it uses the key's own name, so that
    there is no doubt that a setting is meant.
    """

    key: Key
    unit: str
    exact: bool


def _readings(heading: str) -> Iterator[tuple[str, str]]:
    """Yield the ways of dividing a heading into a name and a unit, the likeliest first."""
    text = re.sub(r"\[(\d+)\](?=\.)", r".\1", normalize("NFKC", heading[:_LONGEST_HEADING]))
    if bracket := re.fullmatch(r"([^(\[]+)[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]\s*", text):
        yield bracket[1].strip(" /_,"), re.sub(r"^(in |-$)", "", bracket[2].strip())
        return
    yield text, ""
    for mark in re.finditer(r" in |[ _,/]+|(?=°)", text):
        if text[mark.end() :]:
            yield text[: mark.start()], text[mark.end() :]


class Vocabulary:
    """The headings that name the keys of one experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self._keys = keys_of(experiment)
        self._by_name = {key.name: key for key in self._keys}
        dotted = {n: k for k in self._keys for n in full_names(k, experiment) if "." in n}
        own = {name: self._by_name[name] for name in setting_names(experiment)}
        self._exact = {**dotted, **own}
        self._owners = {folded(name).partition(".")[0] for name in dotted}
        self._loose: dict[str, list[Key]] = {}
        for spelling, key in [*self._everyday_names(), *self._exact.items()]:
            known = self._loose.setdefault(squeezed(spelling), [])
            known += [key] if key not in known else []
        self._symbols = {
            symbol: self._by_name[name]
            for name, symbols in _SYMBOLS.items()
            for symbol in symbols.split(", ")
        }

    def _everyday_names(self) -> Iterator[tuple[str, Key]]:
        """Yield the names without a dot, each with its key."""
        for name, spellings in _SPELLINGS.items():
            for spelling in (name, *spellings.split(", ")):
                for prefix in ("", *_TUBE_WORDS):
                    yield prefix + spelling, self._by_name[name]
        for key in self._keys:
            word = str(key.path[-1])
            if key.name == word:
                if word != "length":  # it may also be the distance to a receiver
                    yield word, key
            elif ("_" in word or word in _TECHNICAL) and self._ending_in(word) == [key]:
                yield word, key
            if key.path[0] == "releases" and key.path[2:3] == ("injection",):
                yield ".".join(map(str, key.path[2:])).replace("drop", "pressure"), key

    def _ending_in(self, word: str) -> list[Key]:
        """Return the keys with this last word. Tables such as `fit.bounds` only repeat others."""
        about_others = ("fit", "track", "uncertainty", "recordings")
        keys = (key for key in self._keys if squeezed(str(key.path[-1])) == squeezed(word))
        return [key for key in keys if key.path[0] not in about_others]

    def _candidates(self, name: str, unit: str) -> list[Key]:
        """Return the keys that a name can mean in this unit."""
        keys = [self._exact[name]] if name in self._exact else self._loose.get(squeezed(name), [])
        if not unit:
            return keys
        symbol = re.sub(f"^({'|'.join(_TUBE_WORDS)})", "", squeezed(name))
        keys = [*keys, self._symbols[symbol]] if symbol in self._symbols else keys
        return [key for key in keys if key.content != "table" and suits(unit, key.unit)]

    def meaning(self, heading: str, unit_of_cells: str) -> Heading | None:
        """Return the key that a heading names, or None. The cells may hold the unit instead."""
        readings = list(_readings(heading))
        exact = {folded(name): key for name, key in self._exact.items()}
        for name, unit in readings:
            keys = self._candidates(name, unit or unit_of_cells)
            # "pressure" is a table too, and "injection time" belongs to each release.
            keys = [key for key in keys if key.content != "table"] or keys
            if len(keys) == 1:
                return Heading(keys[0], unit, exact.get(folded(name)) == keys[0])
        # A known name in a wrong unit is still that key, so that the unit is what gets blamed.
        name, unit = readings[0]
        keys = self._candidates(name, "")
        if keys and (len(keys) == 1 or keys[-1].content == "table"):
            return Heading(keys[0], unit, folded(name) in exact)
        return None

    def resembled(self, heading: str, unit_of_cells: str, numeric: bool) -> list[str]:
        """Return the names of the keys that a heading which names none may have been meant for."""
        readings = list(_readings(heading))
        name = re.split(r"[(\[]", readings[0][0])[0]
        if words_of(name)[:1] == [COPY_MARK]:
            return []
        names = {squeezed(n): n for n in (*self._by_name, *self._exact)}
        if "." in name and folded(name).partition(".")[0] in self._owners:
            return [names[n] for n in difflib.get_close_matches(squeezed(name), names, 1, 0.0)]
        close = difflib.get_close_matches(squeezed(name), self._loose, 1, _MISSPELT)
        alike = [key for spelling in close for key in self._loose[spelling]]
        if not numeric:
            return [key.name for key in alike if key.content != "number"]
        stated = [*re.findall(r"[(\[]([^()\[\]]+)[)\]]", heading), unit_of_cells]
        units = [unit for unit in (*stated, *(unit for _, unit in readings)) if unit]
        alike += self._ending_in(name)
        if "nm" not in units:
            for word in _RIG_WORDS.intersection(words_of(name)):
                alike += self._ending_in("z" if word == "distance" else word)
                alike += self._loose.get("v0" if word in ("speed", "velocity") else word, [])
        if squeezed(name) in ("t", "p", "q") and not units:
            alike.append(self._symbols[squeezed(name)])
        for si_unit in filter(None, map(rig_unit_of, filter(None, stated))):
            alike += [key for key in self._exact.values() if key.unit == si_unit]
        return list(dict.fromkeys(key.name for key in alike if key.content != "table"))
