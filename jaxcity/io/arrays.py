"""Matrices in NumPy, MATLAB and OMX files, with the labels that lie beside them."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxcity.errors import InputError
from jaxcity.io import limits
from jaxcity.io.cells import as_cell, clean
from jaxcity.io.formats import choose_part
from jaxcity.io.options import ReadOptions


@dataclass(frozen=True)
class Stored:
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], Any]


def read_array(path: Path, kind: str, options: ReadOptions) -> tuple[np.ndarray, list[list[str]]]:
    """The file's square matrix, and each vector in it that could label the matrix."""
    opener = {"npy": _npy, "npz": _npz, "mat": _mat, "hdf5": _hdf5}[kind]
    with opener(path) as arrays:
        square = [name for name, each in arrays.items() if each.is_numeric and _is_square(each)]
        if not square:
            shapes = ", ".join(f"{name} {each.shape}" for name, each in arrays.items())
            raise InputError(
                f"{path.name} has no square matrix of numbers, only {shapes or 'nothing'}. "
                "Save one with a row and a column for each location."
            )
        chosen = choose_part(path, options, square, "matrix")
        size = arrays[chosen].shape[0]
        limits.require_within(path.name, size, limits.MATRIX_LOCATIONS, "locations in a matrix")
        if kind != "npy":
            limits.require_matrix_fits(path.name, size, size)
        vectors = [
            each.load() for each in arrays.values() if each.shape in [(size,), (size, 1), (1, size)]
        ]
        return arrays[chosen].load(), [[_label(cell) for cell in np.ravel(v)] for v in vectors]


def _is_square(array: Stored) -> bool:
    return len(array.shape) == 2 and array.shape[0] == array.shape[1] > 1


def _label(cell: Any) -> str:
    if isinstance(cell, np.ndarray):  # One cell of a MATLAB cell array.
        cell = cell.item() if cell.size == 1 else ""
    return clean(as_cell(cell.decode("utf-8", "replace") if isinstance(cell, bytes) else cell))


def _numpy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    version, read = np.lib.format.read_magic(file), np.lib.format
    header = read.read_array_header_1_0 if version == (1, 0) else read.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape, dtype


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[dict[str, Stored]]:
    with path.open("rb") as file:
        shape, dtype = _numpy_header(file)
    if dtype.hasobject:
        raise InputError(f"{path.name} holds a pickle, which could run code. Save plain numbers.")
    yield {path.stem: Stored(shape, dtype.kind in "iuf", lambda: np.load(path, mmap_mode="r"))}


@contextlib.contextmanager
def _npz(path: Path) -> Iterator[dict[str, Stored]]:
    with zipfile.ZipFile(path) as archive:

        def stored(member: str) -> Stored:
            with archive.open(member) as file:
                shape, dtype = _numpy_header(file)
            if dtype.hasobject:
                raise InputError(
                    f"{path.name}: {member} holds a pickle, which could run code. "
                    "Save ids as text, with np.asarray(ids, dtype=str)."
                )
            return Stored(
                shape, dtype.kind in "iuf", lambda: np.lib.format.read_array(archive.open(member))
            )

        yield {member.removesuffix(".npy"): stored(member) for member in archive.namelist()}


@contextlib.contextmanager
def _mat(path: Path) -> Iterator[dict[str, Stored]]:
    import scipy.io

    def stored(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        numeric = kind in ("double", "single") or "int" in kind
        return Stored(shape, numeric, lambda: scipy.io.loadmat(path, variable_names=[name])[name])

    yield {entry[0]: stored(*entry) for entry in scipy.io.whosmat(path)}


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[dict[str, Stored]]:
    """OMX has matrices in /data and labels in /lookup. MATLAB 7.3 stores matrices transposed."""
    import h5py

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    arrays = {}
    with h5py.File(path, "r") as file:

        def load(array: Any) -> np.ndarray:
            if h5py.check_ref_dtype(array.dtype):  # A cell array of text, in UTF-16.
                cells = (file[cell][()].astype("<u2").tobytes() for cell in array[()].ravel())
                return np.array([cell.decode("utf-16-le") for cell in cells])
            values = array.astype(float)[()] if array.dtype.kind == "f" else array[()]
            return values.T if from_matlab else values

        def visit(name: str, array: Any) -> None:
            if isinstance(array, h5py.Dataset) and not (name.startswith("#") or array.external):
                stored = Stored(array.shape, array.dtype.kind in "iuf", lambda: load(array))
                arrays[name.removeprefix("data/")] = stored

        file.visititems(visit)
        yield arrays
