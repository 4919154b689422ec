import os
from pathlib import Path

from ddadagrad.parallel.launch import limit_threads

limit_threads()

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def meshes():
    """The folder of real meshes and their problem files."""
    folder = os.environ.get("DDADAGRAD_MESHES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DDADAGRAD_MESHES to the folder of third-party reference meshes")
    return Path(folder).resolve()


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()
