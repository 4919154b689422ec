"""Quadratic problems from Matrix Market and NumPy files."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.errors import InputError, unknown_name
from ddadagrad.io.matrix_market import read_market
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.methods.options import Options


@dataclass(frozen=True)
class QuadraticProblem:
    """½xᵀAx - bᵀx in a box. Each of `matrix`, `rhs`, `lower`, `upper` is a file or a number."""

    name: str
    numbers: Mapping[str, float]
    options: Options
    files: Mapping[str, Path]

    def read(self) -> tuple[Any, Any, tuple[Any, Any]]:
        """Return the matrix, the right-hand side and the bounds."""
        matrix, rhs, lower, upper = (
            read_array(self.files[role], role) if role in self.files else self.numbers[role]
            for role in ("matrix", "rhs", "lower", "upper")
        )
        return matrix, rhs, (lower, upper)


def _archive(content: bytes) -> Any:
    with np.load(io.BytesIO(content)) as archive:
        if len(archive.files) == 1:
            return archive[archive.files[0]]
    return sparse.load_npz(io.BytesIO(content))


_READERS: dict[str, Callable[[bytes], Any]] = {
    ".mtx": read_market,
    ".npy": lambda content: np.load(io.BytesIO(content)),
    ".npz": _archive,
    ".txt": lambda content: np.loadtxt(io.StringIO(decoded(content)), ndmin=1),
}


def read_array(path: Path, role: str) -> Any:
    """Return a dense or sparse array. Pickled data is refused."""
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: {unknown_name('extension', path.suffix, _READERS)}")
    content = read_bytes(path, role)
    if not content.strip():
        raise InputError(f"the {role} {path} is empty")
    try:
        return _READERS[path.suffix.lower()](content)
    except Exception as error:  # each library has its own kinds, for each kind of damage
        raise InputError(f"cannot read the {role} {path}: {error}") from None
