"""Results at the nodes, in an order that is the same for any number of ranks."""

import numpy as np

from ddadagrad.arrays import Array, Vector, allocate
from ddadagrad.core.box import on_bound
from ddadagrad.core.level import Level
from ddadagrad.core.run import exact_gradient
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.mesh.distribute import public_numbers
from ddadagrad.mesh.slabs import Slab
from ddadagrad.parallel.rendezvous import answered, sent_to


def own_values(level: Level, x: Vector, labels: Array, block: int) -> dict[str, Array]:
    """Return the results at this rank's own nodes, where x is a copy of the iterate."""
    layout, active = level.layout, on_bound(level)
    flags, force = (allocate(layout.owned, kind, zeroed=True) for kind in (np.int32, float))
    flags[:] = active
    np.copyto(force, exact_gradient(level)[: layout.owned], where=active)
    values: dict[str, Array] = {"solution": x, "active": flags, "contact_force": force}
    if block > 1:
        values = {name: value.reshape(-1, block) for name, value in values.items()}
    return values | {"subdomain": labels[: layout.owned // block]}


def slab_of(source: MeshDiscretisation, values: dict[str, Array]) -> Slab:
    """Sort the nodes across the ranks: first the file's, in its order, then the rest by key.

    Those keys are hashes, so equal ranges of them give equal slabs.
    """
    mesh, layout, team = source.meshes[0], source.grids[0].layout, source.team
    owned, listed = layout.owned_nodes, source.origin.points
    keys = mesh.keys[:owned]
    fraction = np.maximum((keys >> np.uint64(43)).astype(int) - 2**20, 0)
    homes = fraction * team.size >> 20
    received = sent_to(homes, keys, team)
    here = np.concatenate(received)
    places = public_numbers(here, len(listed))
    count = max(len(listed), places.max(initial=-1) + 1)
    first = sum(team.allgather(count)[: team.rank])
    numbers = np.zeros(layout.nodes, dtype=np.int64)
    by_sender = np.split(first + places, np.cumsum([len(part) for part in received])[:-1])
    numbers[:owned] = answered(homes, by_sender, team)
    layout.share(numbers)

    arrays = {}
    for name, mine in {"points": mesh.in_space(mesh.points[:owned]), **values}.items():
        arrays[name] = np.full((count, *mine.shape[1:]), -(name == "subdomain"), dtype=mine.dtype)
        arrays[name][places] = np.concatenate(sent_to(homes, mine, team))
    arrays["points"][: len(listed), : listed.shape[1]] = listed
    for kind, cells in mesh.cells.items():
        arrays[f"cells_{kind}"] = numbers[cells[cells[:, 0] < owned]]
    return Slab(mesh.dimension, arrays)
