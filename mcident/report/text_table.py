"""Rows of text, for the terminal and the HTML page alike."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"
