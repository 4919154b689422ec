"""Solids with known answers. Each function meshes one with Gmsh, and returns its problem file."""

import math
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from meshing import session, write

STEEL = {"kind": "linear-elastic", "young": 210e3, "poisson_ratio": 0.3}


def _name(
    name: str, dimension: int, test: Any, within: list[tuple[int, int]] | None = None
) -> None:
    """Name the entities, of all or of some bodies' boundaries, whose centres pass a test."""
    found = (
        gmsh.model.getBoundary(within, False, False)
        if within
        else gmsh.model.getEntities(dimension)
    )
    tags = [tag for _, tag in found if test(*gmsh.model.occ.getCenterOfMass(dimension, tag))]
    gmsh.model.addPhysicalGroup(dimension, tags, name=name)


def _mesh(size: str, order: int = 2, boxes: bool = False, serendipity: bool = False) -> None:
    field = gmsh.model.mesh.field
    field.setString(grading := field.add("MathEval"), "F", size)
    field.setAsBackgroundMesh(grading)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.RecombineAll", boxes)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", serendipity)
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    gmsh.model.mesh.setOrder(order)


def _rollers(axes: str) -> list[dict[str, Any]]:
    return [{"where": f"abs({axis}) < 1e-4", "component": axis, "value": 0} for axis in axes]


def _elliptic_quarter(z: float) -> list[tuple[int, int]]:
    occ = gmsh.model.occ
    ring = occ.cut(
        [(2, occ.addDisk(0, 0, z, 3250, 2750))], [(2, occ.addDisk(0, 0, z, 2000, 1000))]
    )[0]
    return occ.intersect(ring, [(2, occ.addRectangle(0, 0, z, 4000, 4000))])[0]


_OUTER = "(x / 3250)^2 + (y / 2750)^2 > 0.9999"


def le1(folder: Path) -> Path:
    """NAFEMS LE1: σ_yy is 92.7 at (2000, 0)."""
    tables = {
        "energy": STEEL | {"plane": "stress"},
        "dirichlet": _rollers("xy"),
        "pressure": [{"where": _OUTER, "value": -10}],
    }
    with session():
        _elliptic_quarter(0)
        gmsh.model.occ.synchronize()
        _mesh("15 + 0.1 * Sqrt((x - 2000)^2 + y^2)")
        return write(folder, "le1", "An elliptic membrane, pulled outward.", tables)


def le10(folder: Path) -> Path:
    """NAFEMS LE10: σ_yy is -5.38 at (2000, 0, 300)."""
    held = [{"where": _OUTER, "component": ["x", "y"], "value": 0}]
    held += [{"where": f"{_OUTER} and abs(z) < 1e-6", "component": "z", "value": 0}]
    tables = {
        "energy": STEEL,
        "dirichlet": _rollers("xy") + held,
        "pressure": [{"where": "z > 299.99", "value": 1}],
    }
    with session():
        for height in -300, 300:
            gmsh.model.occ.extrude(_elliptic_quarter(0), 0, 0, height)
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        _mesh("Min(250, 25 + 0.2 * Sqrt((x - 2000)^2 + y^2 + (z - 300)^2))")
        return write(folder, "le10", "A thick elliptic plate under pressure.", tables)


def cook(folder: Path) -> Path:
    """Cook's membrane: u_y is 23.96 at (48, 52)."""
    energy = {"kind": "linear-elastic", "young": 1, "poisson_ratio": 1 / 3, "plane": "stress"}
    tables = {
        "energy": energy,
        "dirichlet": [{"where": "x == 0", "value": 0}],
        "force": [{"where": "x == 48", "value": [0, 1]}],
    }
    with session():
        occ = gmsh.model.occ
        corners = [occ.addPoint(x, y, 0) for x, y in ((0, 0), (48, 44), (48, 60), (0, 44))]
        occ.addPlaneSurface(
            [occ.addCurveLoop([occ.addLine(corners[k - 1], corners[k]) for k in range(4)])]
        )
        occ.synchronize()
        _mesh("2", boxes=True, serendipity=True)
        return write(folder, "cook", "A tapered panel in shear.", tables)


def _quarter_disc(centre: float, radius: float, bottom: float) -> list[tuple[int, int]]:
    occ = gmsh.model.occ
    disc = occ.addDisk(0, centre, 0, radius, radius)
    return occ.intersect([(2, disc)], [(2, occ.addRectangle(0, bottom, 0, 2 * radius, radius))])[0]


def revolved_sphere(folder: Path) -> Path:
    """Hertz: a contact of radius 0.2483, and a peak pressure of 3,648."""
    tables = {
        "energy": STEEL | {"plane": "axisymmetric"},
        "dirichlet": _rollers("x"),
        "pressure": [{"where": "y > 9.999999", "value": 1.5}],
        "bound": [{"component": "y", "lower": "-y"}],
    }
    with session():
        _quarter_disc(10, 10, 0)
        gmsh.model.occ.synchronize()
        _mesh("0.008 + 0.1 * Max(0, Sqrt(x^2 + y^2) - 0.3)")
        return write(folder, "revolved-sphere", "A half ball on a floor.", tables)


def roller(folder: Path, order: int = 2, size: float = 0.2) -> Path:
    """The NAFEMS roller, of which this is half: a half-width of 6.21, a peak pressure of 3,585."""
    tables = {
        "energy": STEEL,
        "material": [{"region": "block", "young": 70e3}],
        "dirichlet": [*_rollers("x"), {"where": "y < -199.999", "value": 0}],
        "force": [{"where": "y > 49.9999", "value": [0, -17500]}],
        "contact": [{"boundary": "rim", "against": "top"}],
    }
    with session():
        disc, block = (
            _quarter_disc(50, 50, 0),
            [(2, gmsh.model.occ.addRectangle(0, -200, 0, 200, 200))],
        )
        gmsh.model.occ.synchronize()
        _name("rim", 1, lambda x, y, z: x > 1 and y < 49, disc)
        _name("top", 1, lambda x, y, z: y > -1, block)
        gmsh.model.addPhysicalGroup(2, [block[0][1]], name="block")
        _mesh(f"{size} * (1 + 0.6 * Max(0, Sqrt(x^2 + y^2) - 8))", order)
        return write(folder, "roller", "A steel roller on an aluminium block.", tables)


def two_spheres(folder: Path, solid: bool = False, size: float = 0.012) -> Path:
    """Hertz, for radii of 10 and 20 under 1,000: a radius of 0.3512, a peak pressure of 3,870."""
    tables = {
        "energy": STEEL | ({} if solid else {"plane": "axisymmetric"}),
        "dirichlet": [*_rollers("xz" if solid else "x"), {"where": "y < -19.9999", "value": 0}],
        "force": [{"where": "y > 9.9999", "value": [0, -250, 0] if solid else [0, -1000]}],
        "contact": [{"boundary": "upper", "against": "lower"}],
    }
    with session():
        occ, dimension = gmsh.model.occ, 2 + solid
        bodies = [
            occ.intersect(
                [(3, occ.addSphere(0, c, 0, r))], [(3, occ.addBox(0, b, 0, 2 * r, r, 2 * r))]
            )[0]
            if solid
            else _quarter_disc(c, r, b)
            for c, r, b in ((10, 10, 0), (-20, 20, -20))
        ]
        occ.synchronize()
        for name, body in zip(("upper", "lower"), bodies, strict=True):
            _name(
                name,
                dimension - 1,
                lambda x, y, z: x > 1 and -19 < y < 9 and (z > 1 or not solid),
                body,
            )
        _mesh(f"{size} + 0.25 * Max(0, Sqrt(x^2 + y^2 + z^2) - 0.42)")
        return write(folder, "two-spheres", "Two half balls, pressed together.", tables)


def shrink_fit(folder: Path, order: int = 2) -> Path:
    """Lamé, in plane stress: a shaft of radius 10.01 in a ring of 10 by 20 is pressed by 78.75."""
    tables = {
        "energy": STEEL | {"plane": "stress"},
        "dirichlet": _rollers("xy"),
        "contact": [{"boundary": "bore", "against": "shaft"}],
    }
    with session():
        shaft = _quarter_disc(0, 10.01, 0)
        ring = gmsh.model.occ.cut(_quarter_disc(0, 20, 0), _quarter_disc(0, 10, 0))[0]
        gmsh.model.occ.synchronize()
        _name("shaft", 1, lambda x, y, z: min(x, y) > 1, shaft)
        _name("bore", 1, lambda x, y, z: 1 < min(x, y) < 8, ring)
        arc = gmsh.model.getEntitiesForPhysicalName("shaft")[0][1]
        gmsh.model.mesh.setTransfiniteCurve(arc, 12 if order == 2 else 90)
        _mesh("1" if order == 2 else "0.25", order)
        return write(folder, "shrink-fit", "A quarter of a shaft in a ring.", tables)


def patch(folder: Path, dimension: int, order: int, boxes: bool, serendipity: bool = False) -> Path:
    """Two blocks with unlike meshes, between which the pressure is 3 everywhere."""
    axes = "xyz"[:dimension]
    tables = {
        "energy": STEEL,
        "dirichlet": [
            *_rollers(axes[:-1]),
            {"where": f"{axes[-1]} == -1", "component": axes[-1], "value": 0},
        ],
        "pressure": [{"where": f"{axes[-1]} == 1", "value": 3}],
        "contact": [{"boundary": "upper", "against": "lower"}],
    }
    with session():
        occ, sizes = gmsh.model.occ, {}
        for name, way, size in ("upper", 1, 0.31), ("lower", -1, 0.43):
            face = (
                (2, occ.addRectangle(0, 0, 0, 1, 1))
                if dimension == 3
                else (1, occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0)))
            )
            occ.extrude([face], *(way * np.eye(3)[dimension - 1]), [2] * boxes, recombine=boxes)
            occ.synchronize()
            gmsh.model.addPhysicalGroup(face[0], [face[1]], name=name)
            sizes[face] = size
        for face, size in sizes.items():
            gmsh.model.mesh.setSize(gmsh.model.getBoundary([face], recursive=True), size)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 1)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
        _mesh("9", order, boxes and dimension == 3, serendipity)
        return write(folder, "patch", "The patch test.", tables)


def indentation(folder: Path, solid: bool = False, size: float = 0.1, steps: int = 10) -> Path:
    """A rigid ball of radius 1, pressed into rubber by half of that."""
    rubber = {"kind": "mooney-rivlin", "c10": 0.4, "c01": 0.1, "bulk_modulus": 50}
    tables = {
        "energy": rubber | ({} if solid else {"plane": "axisymmetric"}),
        "dirichlet": [*_rollers("xz" if solid else "x"), {"where": "y == -2", "value": 0}],
        "obstacle": [{"where": "y == 0", "distance": "hypot(x, y - 1 + t / 2, z) - 1"}],
        "steps": {"count": steps},
    }
    with session():
        occ = gmsh.model.occ
        occ.addBox(0, -2, 0, 3, 2, 3) if solid else occ.addRectangle(0, -2, 0, 3, 2)
        occ.synchronize()
        _mesh(f"{size} * (1 + 2 * Max(0, Sqrt(x^2 + 4 * y^2 + z^2) - 1))")
        return write(folder, "indentation", "A rigid ball in a rubber block.", tables)


def pin_in_lug(folder: Path, size: float = 3.0, order: int = 2, name: str = "") -> Path:
    """A quarter of a pin of radius 9.98 that pulls on a lug with a hole of radius 10."""
    tables = {
        "energy": STEEL,
        "dirichlet": [
            *_rollers("yz"),
            {"where": "x < -59.999", "value": 0},
            {"where": "z > 19.999", "value": [0.12, 0, 0]},
        ],
        "contact": [{"boundary": "hole", "against": "pin"}],
    }
    with session():
        occ = gmsh.model.occ
        lug = occ.fuse(
            [(3, occ.addBox(-60, 0, 0, 60, 25, 10))],
            [(3, occ.addCylinder(0, 0, 0, 0, 0, 10, 25, angle=math.pi))],
        )[0]
        lug = occ.cut(lug, [(3, occ.addCylinder(0, 0, -1, 0, 0, 12, 10, angle=math.pi))])[0]
        pin = [(3, occ.addCylinder(0, 0, 0, 0, 0, 20, 9.98, angle=math.pi))]
        occ.synchronize()
        _name("hole", 2, lambda x, y, z: abs(x) < 1 and 5 < y < 8 and 1 < z < 9, lug)
        _name("pin", 2, lambda x, y, z: y > 5 and 1 < z < 19, pin)
        _mesh(f"{size} * (1 + 0.04 * Max(0, Sqrt(x^2 + y^2) - 10))", order)
        return write(
            folder, name or f"pin-in-lug-{size}", "A pin pulls on a lug; this is a quarter.", tables
        )


def lug(folder: Path) -> Path:
    """The pin and the lug, small enough to ship."""
    return pin_in_lug(folder, 3.2, name="lug")


def membrane(folder: Path) -> Path:
    """Over a unit ball, it touches out to r = 0.697965, and is 0.47152 - 0.680259 ln r beyond."""
    tables = {
        "mesh": {"refine": 4},
        "energy": {"kind": "poisson"},
        "dirichlet": [{"boundary": "frame", "value": "0.47151989 - 0.68025941 * ln(hypot(x, y))"}],
        "bound": [{"where": "hypot(x, y) < 0.99", "lower": "sqrt(1 - x^2 - y^2)"}],
    }
    with session():
        gmsh.model.occ.addRectangle(-2, -2, 0, 4, 4)
        gmsh.model.occ.synchronize()
        _name("frame", 1, lambda x, y, z: True)
        _mesh("0.3", order=1)
        return write(folder, "membrane", "A membrane, stretched over a ball.", tables)
