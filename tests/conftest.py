import os
from importlib.util import find_spec
from pathlib import Path

from ddadagrad.parallel.launch import limit_threads

limit_threads()

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("petsc") and not find_spec("petsc4py"):
        pytest.skip("needs PETSc: run ci/petsc")
    if item.get_closest_marker("slow") and not os.environ.get("DDADAGRAD_TEST_SLOW"):
        pytest.skip("compiles kernels of its own: set DDADAGRAD_TEST_SLOW=1")


def reference_folder(name):
    folder = os.environ.get(f"DDADAGRAD_{name.upper()}")
    if not folder or not Path(folder).is_dir():
        pytest.skip(f"set DDADAGRAD_{name.upper()} to the folder of reference {name}")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def meshes():
    """Third-party meshes and their problem files."""
    return reference_folder("meshes")


@pytest.fixture(scope="session")
def parts():
    return reference_folder("parts")


@pytest.fixture(scope="session")
def decks():
    return reference_folder("decks")


@pytest.fixture(scope="session")
def cases():
    """Models that once went wrong. Each problem file states its right values."""
    return reference_folder("cases")


@pytest.fixture(scope="session")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("needs Gmsh's system libraries: see .ci/run")
    return gmsh


@pytest.fixture
def built(gmsh, request, tmp_path):
    """Mesh one of the benchmarks, on rank 0 if there are several."""
    import benchmarks

    def build(name, *arguments, **keywords):
        if not request.config.getoption("--only-mpi"):
            return getattr(benchmarks, name)(tmp_path, *arguments, **keywords)
        comm = request.getfixturevalue("comm")
        return comm.bcast(
            None if comm.rank else getattr(benchmarks, name)(tmp_path, *arguments, **keywords)
        )

    return build


@pytest.fixture
def launched():
    """Stands for the parameter of `on_any_ranks`."""


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()
