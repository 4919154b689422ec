"""A few of the random assemblies of drivers/contact_sweep.py."""

import pytest
from assemblies import random_assembly
from contact_judge import faults_of
from helpers import everywhere, on_any_ranks

import ddadagrad

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump")
# Each seed stands for a feature, which must stay in its description if the generator changes.
SEEDS = {
    3: "stack, quad, neo-hookean",
    6: "punches along x, skins",
    8: "overhang along x, by pressure, hexahedron20",
    9: "sliding along x, skins",
    10: "fold, quad, neo-hookean",
    15: "rounded, tetra",
    16: "bridge, by pressure, one table, triangle6",
    32: "sheets, skins, triangle6",
}


@on_any_ranks
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_assembly_is_right(tmp_path, seed):
    assembly = random_assembly(seed)
    assert SEEDS[seed] in assembly.description
    result = ddadagrad.solve(assembly.write(tmp_path, "assembly"))
    assert result.converged, result.message
    assert faults_of(assembly, everywhere(result), result.contact_forces) == []
