"""Recognising a time column, and its unit, from words."""

import re
import unicodedata

_SPELLINGS = {
    1e-9: "ns nanosecond nanoseconds",
    1e-6: "us \u03bcs \u00b5s usec micros microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden",
    1.0: "s sec secs sek second seconds sekunden secondes segundos",
    60.0: "min mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden heures",
    86400.0: "d day days tage",
}
TIME_UNITS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}

_NAMES = {"time", "times", "timestamp", "datetime", "clock", "elapsed", "zeit", "uhrzeit"}
_NAMES |= {"temps", "tiempo", "tempo", "tijd", "tid", "czas", "время", "时间", "時間"}
_UNIT_IN_TITLE = re.compile(
    r"\b(?:times?|zeit)\s*(?:units?\s*[:=]?|(?:is |are )?in|[(\[])\s*(\w+)(?![)\]]\s*[:=]?\s*\d)",
    re.I,
)


def folded(text: str) -> str:
    """For comparing names: case, spacing and the two micro signs make no difference."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"([a-z])([A-Z][a-z])", r"\1 \2", name)))


def is_time_name(name: str, in_full: bool = False) -> bool:
    """Whether a header says "time"; unless `in_full`, also "t", "t/ms" or "seconds"."""
    words = words_of(name)
    if _NAMES.intersection(words):
        return True
    short = words[:1] in (["t"], ["rt"]) and all(w in TIME_UNITS or w == "in" for w in words[1:])
    bare = len(words) == 1 and words[0] in TIME_UNITS and len(words[0]) > 1
    return not in_full and (short or bare) and not re.search(r"\d", name)


def is_numbered_time(name: str) -> bool:
    """Whether a header is like "t1 (s)", as when each signal has its own."""
    return is_time_name(re.sub(r"(?<=[^\W\d])[_ ]?\d+", "", name)) and bool(re.search(r"\d", name))


def unit_in(name: str) -> str | None:
    """The unit that a header states: a key of TIME_UNITS, "clock", an unknown word, or None."""
    if re.search(r"h+:m|mm?:ss?|min:s", name, re.IGNORECASE):
        return "clock"
    bracket = re.search(r"[(\[]([^)\]]*)[)\]]|/\s*(\S+)", name)
    inside = folded(bracket[1] or bracket[2] or "") if bracket else ""
    if re.search(r"\d", inside):
        return inside
    known = [word for word in words_of(inside) or words_of(name) if word in TIME_UNITS]
    return known[0] if known else inside if words_of(inside) else None


def unit_in_title(text: str) -> str | None:
    """The unit in a remark such as "time in ms"."""
    stated = (folded(match[1]) for match in _UNIT_IN_TITLE.finditer(text))
    return next((word for word in stated if word in TIME_UNITS), None)


def unit_in_name(name: str) -> str:
    """As in "Value (mAU)"."""
    found = re.search(r"[(\[]\s*([^()\[\]]*[^()\[\]\d\s][^()\[\]]*)[)\]]\s*$", name[-60:])
    return found[1].strip() if found else ""
