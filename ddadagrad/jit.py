"""How kernels are compiled, and where compiled and generated code is kept."""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending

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


# A kernel has other files' code and constants built in, of which Numba's cache knows nothing.
_PACKAGE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).digest()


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
        name = hashlib.sha256(traits.encode() + _PACKAGE).hexdigest()[:32]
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


def kernel(function: Function) -> Function:
    """Compile on first call and keep the machine code between runs."""
    config = cast(Any, numba.config)
    users_choice = config.CACHE_DIR
    folder = users_choice or str(cache_folder())
    # Numba's cache does not tell code with checks from code without, so they are kept apart.
    config.CACHE_DIR = os.path.join(folder, "checked") if CHECKED else folder
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = users_choice
    compiled.compile = _without_collection(compiled.compile)
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if all(hasattr(index, name) for name in ("_source_stamp", "_index_name", "_cache_path")):
        compiled._cache._cache_file = _FilePerSignature(index)
    return cast(Function, compiled)


@kernel
def start_numba() -> None:
    """A process's first kernel takes a third of a second to load, whatever it does."""
