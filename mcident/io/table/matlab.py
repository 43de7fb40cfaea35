"""The arrays in a MATLAB file, wherever they lie within its structures and cell arrays.

Both kinds of file are first turned into one tree. In it a structure is a dictionary, a cell array
or an array of structures is a `_Cells`, text is a string, and numbers are a NumPy array.
"""

import io
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.io.files import MAX_BYTES
from mcident.io.table.variables import Variable

_MOST_ITEMS = 200_000  # of a file of version 7.3, which are slow to read one by one
_NUMERIC = ("double", "single", "logical", "int", "uint")


class _Cells(NamedTuple):
    """The items of a cell array or an array of structures, in MATLAB's order: down the columns."""

    items: list[Any]
    rows: int
    brackets: str


class _Object(NamedTuple):
    """Something that only MATLAB can decode, such as a table."""

    kind: str


def recognises(content: bytes) -> bool:
    version_4 = content[:4] == b"\0\0\0\0" and content[12:16] == b"\0\0\0\0"
    marked = content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")
    return version_4 or marked or content.startswith(b"MATLAB 7.3")


def _from_scipy(value: Any) -> Any:
    kind = type(value).__name__
    if not isinstance(value, np.ndarray):
        return value.toarray() if 0 < np.prod(value.shape) < MAX_BYTES / 8 else _Object("sparse")
    if kind in ("MatlabOpaque", "MatlabFunction", "MatlabObject"):
        return _Object("function" if kind == "MatlabFunction" else "object")
    items = value.ravel("F")
    if value.dtype.names:
        fields = [{key: _from_scipy(item[key]) for key in value.dtype.names} for item in items]
        return fields[0] if len(fields) == 1 else _Cells(fields, len(value), "()")
    if value.dtype.kind == "O":
        cells: list[Any] = [{} if item is None else _from_scipy(item) for item in items]
        return _Cells(cells, len(value), "{}")
    return str(items[0]) if value.dtype.kind == "U" and value.size == 1 else value


def _up_to_version_7(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):
        stored = loadmat(io.BytesIO(content))
    return {key: _from_scipy(value) for key, value in stored.items() if not key.startswith("__")}


class _Hdf5Reader:
    """Reads version 7.3, which is HDF5 with transposed arrays, and with references as cells."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._bytes = 0
        self._items = 0

    def _array(self, dataset: Any) -> Array:
        self._bytes += dataset.nbytes
        self._items += 1
        if self._bytes > MAX_BYTES or self._items > _MOST_ITEMS:
            raise ValueError(f"the limits are 1 GB and {_MOST_ITEMS:,} arrays")
        if dataset.external or dataset.is_virtual:
            raise ValueError("its arrays lie in other files")
        return np.atleast_2d(dataset[()]).T

    def _referenced(self, dataset: Any, brackets: str) -> _Cells:
        references = self._array(dataset)
        items = [self.tree(self._file[reference]) for reference in references.ravel("F")]
        return _Cells(items, len(references), brackets)

    def _structure(self, group: Any) -> Any:
        import h5py

        own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
        fields = {key: group[key] for key in own if not key.startswith("#")}
        is_array = fields and all(
            "MATLAB_class" not in field.attrs and getattr(field, "dtype", None) == h5py.ref_dtype
            for field in fields.values()
        )
        if not is_array:
            return {key: self.tree(field) for key, field in fields.items()}
        columns = [self._referenced(field, "()") for field in fields.values()]
        rows = zip(*(column.items for column in columns), strict=True)
        return columns[0]._replace(items=[dict(zip(fields, row, strict=True)) for row in rows])

    def tree(self, node: Any) -> Any:
        stated = node.attrs.get("MATLAB_class", b"")
        kind = stated.decode() if isinstance(stated, bytes) else str(stated)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if "MATLAB_sparse" in node.attrs:
            return _Object("sparse matrix")
        if kind and not kind.startswith((*_NUMERIC, "struct", "cell", "char")):
            return _Object(kind)
        if not hasattr(node, "dtype"):
            return self._structure(node)
        if kind == "cell":
            return self._referenced(node, "{}")
        array = self._array(node)
        if kind == "char":
            lines = ["".join(map(chr, row)) for row in array.reshape(len(array), -1).tolist()]
            return lines[0] if len(lines) == 1 else np.array(lines)
        return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _version_7_3(content: bytes) -> Any:
    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        return _Hdf5Reader(file).tree(file)


def _is_scalar(item: Any) -> bool:
    return isinstance(item, str) or (isinstance(item, np.ndarray) and item.size <= 1)


def _joined(scalars: list[Any]) -> Array:
    """Return single numbers or words as one vector. An empty cell is a gap."""
    cells = [s if isinstance(s, str) else s.item() if s.size else np.nan for s in scalars]
    return np.array(cells, object if any(isinstance(cell, str) for cell in cells) else None)


def _as_table(cells: _Cells) -> Any:
    """Return cells or structures that each hold one sample as vectors. Return None for others."""
    items = cells.items
    if cells.brackets == "()":
        if not all(_is_scalar(field) for item in items for field in item.values()):
            return None
        return {key: _joined([item[key] for item in items]) for key in items[0]}
    if not all(map(_is_scalar, items)):
        return None
    if cells.rows in (1, len(items)):
        return _joined(items)
    columns = [items[i : i + cells.rows] for i in range(0, len(items), cells.rows)]
    headings = [column[0] for column in columns]
    if all(isinstance(one, str) for one in headings) and len(set(headings)) == len(headings):
        return {column[0]: _joined(column[1:]) for column in columns}
    return {f"column {i}": _joined(column) for i, column in enumerate(columns, 1)}


def _variables(node: Any, name: str, path: str) -> Iterator[Variable]:
    if isinstance(node, dict):
        for key, item in node.items():
            yield from _variables(item, key, f"{path}.{key}" if path else key)
    elif isinstance(node, _Object):
        what = f"a MATLAB {node.kind}, which cannot be read (table2array converts a table)"
        yield Variable(name, path, np.zeros(0), what)
    elif isinstance(node, _Cells) and len(node.items) == 1:
        yield from _variables(node.items[0], name, path)
    elif isinstance(node, _Cells) and node.items:
        if (table := _as_table(node)) is not None:
            yield from _variables(table, name, path)
            return
        # Items are numbered as MATLAB's linear index does, and listed row by row.
        for i in sorted(range(len(node.items)), key=lambda i: i % node.rows):
            index = f"{node.brackets[0]}{i + 1}{node.brackets[1]}"
            yield from _variables(node.items[i], name + index, path + index)
    elif isinstance(node, np.ndarray) and node.size > 1:
        yield Variable(name, path, np.squeeze(node))


def variables_in(content: bytes, source: str) -> list[Variable]:
    """Return the arrays of a MATLAB file of any version."""
    read = _version_7_3 if content.startswith(b"MATLAB 7.3") else _up_to_version_7
    try:
        return list(_variables(read(content), "", ""))
    except ImportError:
        raise InputError(
            f"{source}: MATLAB 7.3 files need h5py; install mcident with its extra 'matlab', or "
            "save the file with the option -v7"
        ) from None
    except Exception as error:  # the loaders raise many kinds for a damaged file
        raise InputError(f"{source}: cannot be read ({error}); save plain numeric arrays") from None
