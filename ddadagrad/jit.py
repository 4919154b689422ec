"""How kernels are compiled, and where compiled and generated code is kept."""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

from ddadagrad.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Not the whole of fast-math: bounds are infinite, and a NaN must reach the guard.
_FLOAT_FREEDOMS = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FLOAT_FREEDOMS}
_OPTIONS |= {"no_cfunc_wrapper": True}

# In the checked mode, an index that is out of range raises IndexError in any kernel. The vector
# accesses of simd/access.py follow Numba's option, so this one switch covers them too.
CHECKED = os.environ.get("DDADAGRAD_CHECKED", "") not in ("", "0")
if CHECKED:
    _OPTIONS["boundscheck"] = True

# With NUMBA_DISABLE_JIT=1, kernels run as plain Python, as for a debugger or a coverage tool.
DISABLED = bool(cast(Any, numba.config).DISABLE_JIT)

# A kernel has other files' code and constants built in, of which Numba's cache knows nothing.
_PACKAGE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).digest()
# Kernels are kept for so many versions of the package, since environments may share one cache.
_VERSIONS_KEPT = 8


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


@functools.cache
def _version_folder(parent: Path, package: bytes) -> Path:
    """Return the folder for one version's kernels, and remove those that were used longest ago.

    A job that loses its folder while it runs only has to compile again.
    """
    folder = parent / f"ddadagrad-kernels-{package.hex()[:24]}"
    with contextlib.suppress(OSError):  # the cache may be read-only, or another rank be tidying it
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)
        others = set(parent.glob("ddadagrad-kernels-*")) - {folder}
        for old in sorted(others, key=os.path.getmtime, reverse=True)[_VERSIONS_KEPT - 1 :]:
            shutil.rmtree(old, ignore_errors=True)
    return folder


def _kernel_folder() -> Path:
    """Return this version's folder. Numba would ignore one that it cannot write to."""
    users_choice = cast(Any, numba.config).CACHE_DIR
    if users_choice:
        folder = _version_folder(Path(users_choice), _PACKAGE)
    if not users_choice or not os.access(folder, os.W_OK):
        folder = _version_folder(cache_folder(), _PACKAGE)
    # Numba's cache does not tell code with checks from code without, so they are kept apart.
    return folder / "checked" if CHECKED else folder


class _FilePerSignature:
    """Stands in for the one index that Numba keeps for all of a function's signatures.

    Ranks or jobs that compile at once race on that index, which may then name the wrong code.
    Here a file's name fixes its content, so it does not matter who writes it.
    """

    def __init__(self, index: Any) -> None:
        self._index = index

    def _file_for(self, key: Any) -> Any:
        index = self._index
        traits = repr((key, index._source_stamp, index._index_name, numba.__version__))
        name = hashlib.sha256(traits.encode()).hexdigest()[:32]
        return type(index)(index._cache_path, name, index._source_stamp)

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            return self._file_for(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):  # only a cache
            self._file_for(key).save(key, data)

    def flush(self) -> None:
        self._index.flush()


def inlined(function: Function) -> Function:
    """Compile as a part of the kernels that call it. It may not allocate."""
    register = extending.register_jitable(_nrt=False, forceinline=True, **_OPTIONS)
    return cast(Function, register(function))


def _without_collection(compile_for: Callable[..., Any]) -> Callable[..., Any]:
    """Compiling makes millions of objects, which the garbage collector would visit many times."""

    def compiled(*signature: Any) -> Any:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return compile_for(*signature)
        finally:
            if was_on:
                gc.enable()

    return compiled


def require_compiler(what: str) -> None:
    """Refuse something that cannot run as plain Python, if Numba is switched off."""
    if DISABLED:
        raise InputError(f"{what} needs compiled kernels, but NUMBA_DISABLE_JIT is set; unset it")


def _avoid_shared_index(compiled: Any) -> None:
    """Put `_FilePerSignature` in place, if this Numba has the private attributes that it needs.

    If not, Numba's own index serves. The folder's name still keeps stale code out.
    """
    with contextlib.suppress(AttributeError, TypeError):
        files = _FilePerSignature(compiled._cache._cache_file)
        files._file_for(None)
        compiled._cache._cache_file = files


def kernel(function: Function) -> Function:
    """Compile on first call and keep the machine code between runs."""
    if DISABLED:
        # Compiled code divides by zero and overflows without a warning, and kernels count on that.
        return np.errstate(all="ignore")(function)
    config = cast(Any, numba.config)
    users_choice = config.CACHE_DIR
    config.CACHE_DIR = str(_kernel_folder())
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = users_choice
    if hasattr(compiled, "compile"):
        compiled.compile = _without_collection(compiled.compile)
    _avoid_shared_index(compiled)
    return cast(Function, compiled)


@kernel
def start_numba() -> None:
    """A process's first kernel takes a third of a second to load, whatever it does."""
