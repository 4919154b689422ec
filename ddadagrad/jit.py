"""How kernels are compiled, and where compiled and generated code is kept."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Not the whole of fast-math: bounds are infinite, and a NaN must reach the guard.
_FLOAT_FREEDOMS = {"contract", "reassoc", "nsz", "arcp"}


def _is_ours(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder.stat().st_uid == os.getuid()
    except OSError:
        return False


@functools.cache
def cache_folder() -> Path:
    """Find a writable folder of this user's; code is loaded from it."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [
        os.environ.get("DDADAGRAD_CACHE"),
        Path(home_cache, "ddadagrad"),
        Path(tempfile.gettempdir(), f"ddadagrad-{os.getuid()}"),
    ]
    for candidate in candidates:
        if candidate and _is_ours(Path(candidate)):
            return Path(candidate).resolve()
    return Path(tempfile.mkdtemp(prefix="ddadagrad-"))


def kernel(function: Function) -> Function:
    """Compile on first call and keep the machine code between runs."""
    config = cast(Any, numba.config)
    users_choice = config.CACHE_DIR
    config.CACHE_DIR = users_choice or str(cache_folder())
    try:
        compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FLOAT_FREEDOMS)
        return cast(Function, compiler(function))
    finally:
        config.CACHE_DIR = users_choice
