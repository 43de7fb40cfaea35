"""Changing an experiment file while its comments, order and units stay as they were written."""

from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Array as InlineArray

from mcident.experiment.experiment import Experiment
from mcident.experiment.release import LONE_RELEASE
from mcident.io.experiments.loading import load, to_document
from mcident.io.files import PathLike, decode, path_from, read_bytes


def _append(written: Any, key: str, rows: list[dict[str, Any]]) -> None:
    listed = written.setdefault(key, tomlkit.aot())
    for row in rows:
        table = tomlkit.inline_table() if isinstance(listed, InlineArray) else tomlkit.table()
        table.update(row)
        listed.append(table)


def _update(written: Any, before: dict[str, Any], after: dict[str, Any]) -> None:
    """Make the changes that lead from one document to the other, and no others."""
    for key in before.keys() - after.keys():
        written.pop(key, None)
    for key, value in after.items():
        old = before.get(key)
        if value == old:
            continue
        if isinstance(value, dict):
            _update(written.setdefault(key, {}), old or {}, value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            _append(written, key, value[len(old or ()) :])
        else:
            written[key] = value


def _keep_files_in_reach(written: Any, source: PathLike, target: PathLike) -> None:
    """A file that it names is relative to its own folder."""
    inlets = [one.get("inlet", {}) for one in written.get("releases") or [written["release"]]]
    for table in (
        *inlets,
        written.get("channel", {}).get("waveform", {}),
        written.get("tubes", {}),
    ):
        if "file" in table:
            table["file"] = path_from(Path(target).parent, Path(source).parent / table["file"])


def edited_text(source: PathLike, changed: Experiment, target: PathLike) -> str:
    """The text of this file with what `changed` adds, to be saved as `target`."""
    text = decode(read_bytes(source), source)
    written: Any = tomlkit.parse(text.replace("\u00a0", " "))
    before = to_document(load(source))
    after = to_document(changed)
    if "release" in before and "releases" in after:
        first = tomlkit.table()
        first.update({"name": LONE_RELEASE, **written.pop("release")})
        written["releases"] = tomlkit.aot()
        written["releases"].append(first)
        before["releases"] = [before.pop("release")]
    _update(written, before, after)
    _keep_files_in_reach(written, source, target)
    return tomlkit.dumps(written)
