"""Output that stays readable in a terminal whose encoding lacks µ, ± or ²."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "mcident-spelled-out"
_SPELLINGS = {
    "\u00b5": "u",  # the micro sign
    "\u03bc": "u",  # the Greek letter
    "±": "+/-",
    "²": "^2",
    "³": "^3",
    "°": "deg",
    "×": "x",
    "·": "*",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "\u2212": "-",
    "\u2013": "-",
    "\u2500": "-",
    "α": "alpha",
    "σ": "sigma",
    "φ": "phi",
    "χ": "chi",
    **dict(zip("▁▂▃▄▅▆▇█", "_.,-=+*#", strict=True)),  # the bars of a sparkline
}


def _in_ascii(character: str) -> str:
    without_accent = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    escape_code = character.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(character) or without_accent or escape_code


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)


def spelled_out(text: str, encoding: str) -> str:
    """Return the text with ASCII in place of the characters that the encoding lacks."""
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_missing_characters() -> None:
    """Make standard output and standard error write ASCII for what they cannot encode."""
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors=_HANDLER)
