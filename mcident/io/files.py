"""Reading and writing bytes, with errors that a user can act on."""

import csv
import errno
import io
import json
import math
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from mcident.errors import InputError

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**30
_CHUNK_BYTES = 2**20
_RETRY_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)  # seconds

_MARKS = (
    (b"\xff\xfe\0\0", "utf-32"),
    (b"\0\0\xfe\xff", "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)


@dataclass(frozen=True)
class FileInMemory:
    """A file's content under its name, for a worker that cannot see the disk."""

    name: str
    content: bytes

    def __fspath__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


def _read_at_most(file: IO[bytes], limit: int) -> bytes | None:
    """Return the content, or None past the limit. Memory is taken only for what is there."""
    size = os.fstat(file.fileno()).st_size
    if size > limit:
        return None
    parts = [file.read(size)]
    size = len(parts[0])
    while size <= limit and (part := file.read(_CHUNK_BYTES)):  # a pipe states no size
        parts.append(part)
        size += len(part)
    return b"".join(parts) if size <= limit else None


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content. Raise `InputError` if it is unreadable, empty or over `limit`."""
    if isinstance(path, FileInMemory):
        return path.content
    try:
        with open(path, "rb") as file:
            content = _read_at_most(file, limit)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if content is None:
        raise InputError(f"{path}: the limit is {limit >> 20} MB; split the file")
    if not content.strip():
        raise InputError(f"{path}: the file is empty; check that it was saved")
    return content


def encoding_of(content: bytes, guess: bool) -> str:
    """Name the encoding of a text. Only with `guess` is a code page other than cp1252 tried."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4000]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Lone high bytes, as in µ or ä, are Western; only whole words give a detector enough.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", head):
            return "cp1252"
        if not guess:
            return "utf-8"
        from charset_normalizer import from_bytes

        best = from_bytes(head).best()
        return best.encoding if best else "latin-1"
    return "utf-8"


def plain_line_ends(text: str) -> str:
    """Return the text with a line feed at each line's end, and no byte order mark."""
    text = text.lstrip("\ufeff")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def decode(content: bytes, source: object, encoding: str | None = None) -> str:
    """Decode text in any common encoding, and give it plain line ends."""
    try:
        text = content.decode(encoding or encoding_of(content, guess=False))
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{source}: cannot be decoded as text ({error}); save it as UTF-8, or for data "
            "state --encoding"
        ) from None
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{source}: this is neither text nor a known format; export it as CSV")
    return plain_line_ends(text)


def is_same_file(one: PathLike, other: PathLike) -> bool:
    """Return whether two paths name one file, which need not exist yet."""
    try:
        return os.path.samefile(one, other)
    except OSError:
        first, second = (str(Path(path).resolve()) for path in (one, other))
    ignores_case = sys.platform in ("darwin", "win32")
    return first.casefold() == second.casefold() if ignores_case else first == second


def path_from(folder: PathLike, path: PathLike) -> str:
    """Return a path relative to a folder, or an absolute one if they are on different drives."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return Path(path).absolute().as_posix()


def check_output(path: PathLike | None, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that holds an input."""
    if path is None:
        return
    target = Path(path).resolve()
    if any(is_same_file(path, other) for other in inputs):
        raise InputError(f"{path}: this is also an input, which would be lost; choose another name")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists")


def unwritable(path: object, error: OSError) -> InputError:
    """The error for an output that the system has refused."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return InputError(f"{path}: the disk is full; free some space, or write to another disk")
    if error.errno == errno.EFBIG:
        return InputError(f"{path}: is over the system's limit on a file's size; raise that limit")
    return InputError(f"{path}: cannot be written ({error.strerror}); choose another")


def _replace(scratch: Path, target: Path) -> None:
    """Rename a file. Windows refuses this while a virus scanner or a viewer has either open."""
    for pause in _RETRY_PAUSES:
        try:
            os.replace(scratch, target)
            return
        except PermissionError:
            time.sleep(pause)
    os.replace(scratch, target)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete."""
    check_output(path)
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
            with open(path, "wb") as file:
                yield file
            return
        with open(scratch, "xb") as file:
            if target.exists():  # before anything private is in it
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(scratch, target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.15g}" if math.isfinite(value) else ""
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_rows(stream: IO[str], rows: Iterable[Sequence[object]]) -> None:
    csv.writer(stream, lineterminator="\n").writerows([_cell(v) for v in row] for row in rows)


def write_csv(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as file:
        stream = io.TextIOWrapper(file, "utf-8", "replace", newline="")
        write_rows(stream, rows)
        stream.detach()


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = 1) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_strict(value), indent=indent, allow_nan=False)


def read_json(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read one of mcident's own files, which names its `kind` and the version of its format."""
    try:
        document = json.loads(decode(read_bytes(path), path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); save the {kind} again") from None
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError(f"{path}: this is not a {kind} saved by mcident; check the path")
    if document.get("format") != version:
        raise InputError(
            f"{path}: has format {document.get('format')!r}, but this mcident reads format "
            f"{version}; upgrade mcident"
        )
    return document


@contextmanager
def undamaged(path: PathLike, kind: str) -> Iterator[None]:
    """Report missing or ill-typed entries of one of mcident's own files as bad input."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, InputError) as error:
        raise InputError(f"{path}: the {kind} is damaged ({error}); save it again") from None
