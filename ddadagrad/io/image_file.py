"""A user's copy of a labelled hyperspectral image, as MATLAB or NumPy files."""

import io
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.text import read_bytes

_SUFFIXES = (".mat", ".npy", ".npz")


def _arrays(path: Path) -> list[Array]:
    from scipy.io import loadmat

    content = io.BytesIO(read_bytes(path, "data"))
    try:
        found = loadmat(content) if path.suffix.lower() == ".mat" else np.load(content)
        every = [found] if isinstance(found, np.ndarray) else list(found.values())
    except Exception as error:  # each library has its own kinds, for each kind of damage
        raise InputError(f"cannot read the data {path}: {error}") from None
    return [each for each in every if isinstance(each, np.ndarray) and each.dtype.kind in "fiu"]


def read_image(path: Path) -> tuple[Array, Array]:
    """Return the one image, rows by columns by bands, and its labels, from a file or a folder."""
    files = (
        [f for f in sorted(path.iterdir()) if f.suffix.lower() in _SUFFIXES]
        if path.is_dir()
        else [path]
    )
    arrays = [array for file in files for array in _arrays(file)]
    pairs = [(a, b) for a in arrays for b in arrays if a.ndim == 3 and a.shape[:2] == b.shape]
    if len(pairs) != 1:
        raise InputError(
            f"{path} must hold one image (rows × columns × bands) and its labels (rows × columns), "
            f"but has {len(pairs)} such pairs"
        )
    return pairs[0]
