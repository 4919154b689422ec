"""Steel parts in contact. Each function writes a mesh and a problem file, and returns its path.

Lengths run along x, thicknesses along y and widths along z. Floors lie below y = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import gmsh
from meshing import fit, generate, session, write

YOUNG = 210e3
STEEL = {"kind": "linear-elastic", "young": YOUNG, "poisson_ratio": 0.3}
_CLAMP = {"where": "x < 1e-7", "value": 0}
_ROLLERS = [{"where": f"{axis} < 1e-7", "component": axis, "value": 0} for axis in "xz"]


def _floor(depth: object) -> dict[str, str]:
    return {"component": "y", "lower": f"-({depth}) - y"}


def _draw_bracket(size: float) -> int:
    """Draw a back plate with four bolt holes, a shelf, a rib above it, and a lug with an eye."""
    occ = gmsh.model.occ
    corners = [occ.addPoint(x, y, 25) for x, y in ((9, 9), (72, 9), (9, 62))]
    sides = [occ.addLine(corners[k - 1], corners[k]) for k in range(3)]
    rib = occ.extrude([(2, occ.addPlaneSurface([occ.addCurveLoop(sides)]))], 0, 0, 6)[1]
    solids = [occ.addBox(0, 0, 0, 9, 72, 56), occ.addBox(0, 0, 0, 110, 9, 56)]
    solids += [occ.addBox(80, 9, 21, 24, 13, 14), occ.addCylinder(92, 22, 21, 0, 0, 14, 12)]
    body = occ.fuse([rib], [(3, tag) for tag in solids])[0]
    bolts = [(y, z) for y in (28, 58) for z in (12, 44)]
    holes = [occ.addCylinder(-1, y, z, 11, 0, 0, 4.5) for y, z in bolts]
    holes.append(occ.addCylinder(92, 22, 20, 0, 0, 16, 6))
    occ.cut(body, [(3, tag) for tag in holes])
    occ.synchronize()
    boxes = {
        "bolts": [(-1, y - 5, z - 5, 10, y + 5, z + 5) for y, z in bolts],
        "pin": [(85, 15, 20, 99, 29, 36)],
    }
    for name, around in boxes.items():
        faces = [tag for box in around for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, 2)]
        gmsh.model.addPhysicalGroup(2, faces, name=name)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, which makes millions of cells in seconds
    return generate(size)


def bracket(folder: Path, unknowns: int = 80_000, order: int = 1) -> Path:
    """Write a bracket of unrefined tetrahedra, with about so many unknowns."""
    tables = {
        "energy": STEEL,
        "dirichlet": [{"boundary": "bolts", "value": 0}],
        "traction": [{"boundary": "pin", "value": [0, -20, 0]}],
        "bound": [{"component": "x", "lower": "-x"}, {"where": "x > 100"} | _floor(0.25)],
    }
    description = "A bracket, bolted to a wall that it may leave, and pressed on to a stop."
    with session():
        fit(
            _draw_bracket,
            lambda size: 60e3 / size**3 + 20e3 / size**2,
            unknowns / 3 / 7 ** (order - 1),
        )
        gmsh.model.mesh.setOrder(order)
        return write(
            folder, f"bracket-{unknowns}" + "-quadratic" * (order > 1), description, tables
        )


def sphere(folder: Path) -> Path:
    """Write an eighth of a ball, graded 100 to 1 towards the point where it meets the floor."""
    tables = {
        "energy": STEEL,
        "dirichlet": _ROLLERS,
        "traction": [{"where": "y > 9.999999", "value": [0, -1.5, 0]}],
        "bound": [_floor(0)],
    }
    with session():
        occ, field = gmsh.model.occ, gmsh.model.mesh.field
        occ.intersect([(3, occ.addSphere(0, 10, 0, 10))], [(3, occ.addBox(0, -1, 0, 11, 11, 11))])
        occ.synchronize()
        grading = field.add("MathEval")
        field.setString(grading, "F", "0.0125 + 0.083 * Sqrt(x * x + y * y + z * z)")
        field.setAsBackgroundMesh(grading)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        generate(1.25)
        return write(folder, "sphere", "An eighth of a ball. Only the floor carries it.", tables)


@dataclass(frozen=True)
class Prism:
    """A body of thickness 1: planar if it has no width, and a tube of diameter 1 if it has a wall.

    Its cells are `stretch` times as long as thick, and a plate's are as wide as long.
    """

    cells: str
    length: float
    width: float = 0.0
    wall: float = 0.0
    halved: bool = False
    plate: bool = False
    paved: bool = False
    stretch: float = 1.0

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return 3 if self.width else 2

    def _spacing(self, size: float) -> tuple[float, float, float]:
        """Return the edges along the axes. What the section cannot take goes into the length."""
        across = min(size, 0.25 if self.wall else 0.5 if self.paved else 1.0)
        along = self.stretch * size
        return along, across, along if self.plate else across

    def nodes(self, size: float) -> float:
        """Estimate the number of nodes."""
        along, across, sideways = self._spacing(size)
        girth = math.pi * (1 - self.wall) / (1 + self.halved) if self.wall else self.width
        return (self.length / along + 1) * ((self.wall or 1) / across + 1) * (girth / sideways + 1)

    def squared_gyration(self, size: float) -> float:
        """Return I/A of the section, raised for the locking of first-order cells in bending."""
        exact = (1 + (1 - 2 * self.wall) ** 2) / 16 if self.wall else 1 / 12
        return exact + self._spacing(size)[0] ** 2 / (4 if self.cells == "tetrahedra" else 8)

    def mesh(self, size: float) -> int:
        """Mesh a squeezed body evenly, stretch it, and count the nodes."""
        geo, (along, across, sideways) = gmsh.model.geo, self._spacing(size)
        scale_x, scale_z = along / across, sideways / across
        structured = self.cells in ("quadrilaterals", "hexahedra") and not self.paved

        def layers(extent: float) -> dict[str, Any]:
            count = max(1, round(extent / across))
            return {"numElements": [count], "recombine": True} if structured else {}

        height, width, length = self.wall or 1, self.width / scale_z, self.length / scale_x
        edge = geo.extrude([(0, geo.addPoint(0, 0, 0))], 0, height, 0, **layers(height))[1]
        section = [edge]
        if self.wall:
            section = []
            for _ in range(2 if self.halved else 4):
                turn = 0, 0.5, 0, -1, 0, 0, math.pi / 2
                edge, quarter, *_ = geo.revolve([edge], *turn, **layers(math.pi / 4))
                section.append(quarter)
        elif self.width:
            section = [geo.extrude([edge], 0, 0, width, **layers(width))[1]]
        geo.extrude(section, length, 0, 0, **layers(length))
        geo.synchronize()
        # Recombination may leave triangles, which a subdivision turns into quadrilaterals.
        gmsh.option.setNumber("Mesh.RecombineAll", self.paved)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", self.paved)
        count = generate(across * (1 + self.paved))
        gmsh.model.mesh.affineTransform([scale_x, 0, 0, 0, 0, 1, 0, 0, 0, 0, scale_z, 0])
        return count


def cantilever(folder: Path, name: str, body: Prism, size: float, gap: float, sag: float) -> Path:
    """Write a cantilever whose weight would by beam theory lower its tip by `sag`."""
    weight = float(f"{sag * YOUNG / (1.5 * body.length**4):.4g}")
    tables = {
        "energy": STEEL | {"load": [0, -weight, 0][: body.dimension]},
        "dirichlet": [_CLAMP],
        "bound": [_floor(gap)],
    }
    with session():
        body.mesh(size)
        return write(folder, name, f"A cantilever of {body.cells} sags on to a floor.", tables)


_CANTILEVERS = {
    "short-beam": (Prism("triangles", 20), 0.125, 0.3, 1),
    "long-beam": (Prism("triangles", 200), 0.2, 0.3, 1),
    "rod": (Prism("tetrahedra", 100, 2), 0.32, 0.3, 1),
    "plate-tet": (Prism("tetrahedra", 100, 50, plate=True), 1.18, 0.1, 1),
    "plate-hex": (Prism("hexahedra", 200, 100, plate=True, stretch=10), 0.25, 0.1, 1),
    "sheet": (Prism("hexahedra", 100, 100, plate=True, stretch=100), 0.05, 0.05, 1),
}
PARTS: dict[str, Callable[[Path], Path]] = {
    name: partial(cantilever, name=name, body=body, size=size, gap=gap, sag=sag)
    for name, (body, size, gap, sag) in _CANTILEVERS.items()
} | {"bracket": bracket, "sphere": sphere}


def large_plate(folder: Path) -> Path:
    """Write a plate of a million unknowns, 200 times as long as thick."""
    body = Prism("hexahedra", 200, 100, plate=True, stretch=1.4)
    return cantilever(folder, "large-plate", body, 0.35, 0.1, 1)


def _between(draw: Random, low: float, high: float) -> float:
    """Draw three digits, evenly in the logarithm."""
    return float(f"{low * (high / low) ** draw.random():.3g}")


def _random_prism(draw: Random, halved: bool) -> tuple[str, Prism]:
    shape = draw.choice(["beam", "beam", "plate", "tube", "block"])
    length = _between(draw, *{"block": (1, 3), "plate": (8, 300)}.get(shape, (3, 300)))
    planar = shape in ("beam", "block") and draw.random() < 0.55
    cells = draw.choice(["triangles", "quadrilaterals"] if planar else ["tetrahedra", "hexahedra"])
    width = length * _between(draw, 0.3, 1) if shape == "plate" else _between(draw, 0.7, 3)
    stretch = _between(draw, 1, min(10, length)) if draw.random() < 0.4 else 1.0
    body = Prism(cells, length, 0.0 if planar else width, plate=shape == "plate", stretch=stretch)
    if shape == "tube":
        body = replace(body, width=1.0, wall=_between(draw, 0.08, 0.3), halved=halved)
    return shape, replace(body, paved=cells == "quadrilaterals" and draw.random() < 0.5)


def _random_jump(draw: Random, length: float, both_ends: bool) -> tuple[str, str, float]:
    """Return words, Young's modulus, and at least how many times further the part now sags."""
    jump, share = _between(draw, 1, 1e6), _between(draw, 0.25, 0.7)
    # Beam theory for the soft stretch alone, as though the rest were rigid.
    alone = 0.8 * share**4
    name, soft, compliance = draw.choice(
        [
            ("root", f"x < {share * length:.5g}", alone if both_ends else 1 - (1 - share) ** 4),
            ("end", f"x > {(1 - share) * length:.5g}", alone),
            ("base", f"y < {share + 1e-4:.4f}", 0),
            ("top", f"y > {share + 1e-4:.4f}", 0),
        ]
    )
    young = f"where({soft}, {YOUNG / jump:.4g}, {YOUNG:g})"
    return f"{name} {jump:.3g} times softer", young, max(1, jump * compliance)


def random_part(folder: Path, seed: int) -> tuple[Path, str]:
    """Write a random beam, plate, tube or block on a floor. Return a short description too."""
    draw = Random(seed)
    hold = draw.choice(["clamped", "clamped", "clamped", "both ends clamped"] + ["contact"] * 2)
    shape, body = _random_prism(draw, halved=hold == "contact")
    dimension, length, both_ends = body.dimension, body.length, hold == "both ends clamped"
    large = draw.random() < 0.12
    unknowns = _between(draw, 25_000, 52_000) if large else _between(draw, 1_300, 23_000)
    refine = int(draw.random() < 0.25 and unknowns > 4_000)
    words = [f"{dimension}D {shape} {length:g}:1", body.cells, *["refined"] * refine, hold]
    energy, softening = dict(STEEL, poisson_ratio=draw.choice([0.2, 0.3, 0.3, 0.4])), 1.0
    if draw.random() < 0.5:
        phrase, energy["young"], softening = _random_jump(draw, length, both_ends)
        words.append(phrase)

    def refined_nodes(size: float) -> int:
        count = body.mesh(size)
        if refine:
            gmsh.model.mesh.refine()
            count = len(gmsh.model.mesh.getNodes()[0])
        return count

    with session():
        size = fit(refined_nodes, lambda h: body.nodes(h / 2**refine), unknowns / dimension)
        if refine:
            gmsh.clear()
            body.mesh(size)
        gap = _between(draw, 0.003, 0.1)
        # Beam theory errs on the stiff side here, so the part would sag further than this.
        sag = gap * _between(draw, 2, 100)
        stiffness = 8 * YOUNG * body.squared_gyration(size / 2**refine) / length**4 / softening
        weight = float(f"{sag * stiffness * (48 if both_ends else 1):.3g}")
        far_end = f"x > {length * (1 - 1e-7):.10g}"
        tables: dict[str, Any] = {
            "mesh": {"refine": refine},
            "energy": energy | {"load": [0, -weight, 0][:dimension]},
            "dirichlet": [_CLAMP] + [{"where": far_end, "value": 0}] * both_ends,
            "bound": [_floor(gap)],
        }
        if hold == "contact":
            drop, crown = draw.choice([0, gap]), draw.choice([0, gap, sag])
            tables["dirichlet"] = _ROLLERS[: dimension - 1]
            tables["bound"] = [_floor(f"{drop} + {crown:.3g} * (x / {length})^2")]
            if draw.random() < 0.5:
                push = float(f"{weight * length * _between(draw, 0.1, 2):.3g}")
                tables["traction"] = [{"where": far_end, "value": [0, -push, 0][:dimension]}]
            words += ["gap"] * bool(drop) + ["crowned floor"] * bool(crown)
        description = ", ".join(words)
        return write(folder, f"random-{seed}", description, tables), description
