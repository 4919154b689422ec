"""Random assemblies in frictionless contact, each of them well posed and stable.

Every body is held sideways, by a plane of symmetry or a clamp. A prescribed move first closes the
gaps, so that no body floats in an early load step. Strains stay well short of crushing a cell.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from assembly import Assembly, Mapping, Uniform
from numpy.random import Generator
from scipy.optimize import brentq

_KINDS = dict.fromkeys(("triangle", "quad", "triangle6", "quad8"), 0.2)
_KINDS |= {"tetra": 0.05, "hexahedron": 0.07, "tetra10": 0.04, "hexahedron20": 0.04}
_LAWS = {"linear-elastic": 0.45, "neo-hookean": 0.4, "mooney-rivlin": 0.15}
# The least Young's modulus. A body may be up to ten times stiffer.
_YOUNG = 1000.0


def _pick(rng: Generator, chances: dict):
    return [*chances][rng.choice(len(chances), p=[*chances.values()])]


def _material(a: Assembly, rng: Generator, stiffer: float = 1.0) -> dict[str, float]:
    young = stiffer * _YOUNG * 10 ** rng.uniform(0, 1)
    if a.law != "mooney-rivlin":
        return {"young": young, "poisson_ratio": rng.uniform(0, 0.45)}
    # First-order cells would lock if the rubber were nearly incompressible.
    shear, bulk = young / 3, rng.uniform(3, 10 if a.order == 1 else 50)
    return {"c10": 0.4 * shear, "c01": 0.1 * shear, "bulk_modulus": bulk * shear}


def _counts(a: Assembly, rng: Generator, sizes: list[float], least: int = 2) -> list[int]:
    """Choose a body's numbers of cells along the axes, at a fineness of its own."""
    per_length = rng.uniform(4, 9) if a.dimension == 2 else rng.uniform(2, 3.6)
    along, up, deep = (round(size * per_length / a.order**0.7) for size in sizes)
    return [max(along, least), max(up, 1), max(deep, 1)]


def _add_box(a: Assembly, rng: Generator, name: str, low: list[float], sizes: list[float]) -> None:
    shaken = rng if rng.random() < 0.6 else None
    a.add(name, _counts(a, rng, sizes), a.box(low, sizes), _material(a, rng), shaken)


def _strain(a: Assembly, rng: Generator, most: float) -> float:
    return rng.uniform(0.3, 1) * most if a.finite else 10 ** rng.uniform(-3.5, -2.3)


def _gap(rng: Generator, size: float) -> float:
    """Return no gap, a gap or an overlap, of up to some size."""
    return _pick(rng, {0: 0.5, 1: 0.3, -1: 0.2}) * size * rng.uniform(0.2, 1)


def _pair(a: Assembly, rng: Generator, interfaces: list[tuple[str, str]]) -> None:
    """Ask for contact on the interfaces: by their sides or by whole skins, either way round."""
    a.interfaces += interfaces
    skins = rng.random() < 0.3
    a.words += ["skins"] * skins
    for sides in interfaces:
        names = [[f"{side.partition('_')[0]}_skin" if skins else side] for side in sides]
        a.contacts.append(tuple(names[:: rng.choice([1, -1])]))


def _join_pairs(a: Assembly, rng: Generator) -> None:
    """Make one table of all pairs, which have one surface in common."""
    (common,) = set.intersection(*({*boundary, *against} for boundary, against in a.contacts))
    others = [name for pair in a.contacts for (name,) in pair if name != common]
    a.contacts = [([common], others)[:: rng.choice([1, -1])]]
    a.words.append("one table")


def _shear_modulus(material: dict[str, float]) -> float:
    if "young" in material:
        return material["young"] / (2 + 2 * material["poisson_ratio"])
    return 2 * (material["c10"] + material["c01"])


def _nominal_pressure(a: Assembly, material: dict, stretch: float, confined: bool) -> float:
    """Return what squeezes a layer to some stretch. At finite strain it cannot spread sideways."""
    if a.law == "mooney-rivlin":
        first = 4 / 3 * (stretch ** (1 / 3) - stretch ** (-5 / 3))
        second = 4 / 3 * (stretch ** (-1 / 3) - stretch ** (-7 / 3))
        volumetric = material["bulk_modulus"] * (stretch - 1)
        return -(material["c10"] * first + material["c01"] * second + volumetric)
    young, ratio = material["young"], material["poisson_ratio"]
    shear, lame = _shear_modulus(material), young * ratio / ((1 + ratio) * (1 - 2 * ratio))
    if a.law == "neo-hookean":
        return -(shear * (stretch - 1 / stretch) + lame * np.log(stretch) / stretch)
    free = young / (1 - ratio**2) if a.dimension == 2 else young
    return (lame + 2 * shear if confined else free) * (1 - stretch)


def _shortening(a: Assembly, material: dict, pressure: float, confined: bool) -> float:
    def excess(stretch: float) -> float:
        return _nominal_pressure(a, material, stretch, confined) - pressure

    return 1 - brentq(excess, 0.1, 1, xtol=1e-15)


def stack(a: Assembly, rng: Generator, thin: bool = False) -> None:
    """Layers of one width under a uniform pressure, for which there is a closed form."""
    names, width = "abcd"[: rng.integers(2, 5)], rng.uniform(1, 2.5)
    heights = rng.uniform(0.3, 1, len(names))
    if thin:
        sheets = rng.permutation(len(names))[: rng.integers(1, len(names) + 1)]
        heights[sheets] = width * 10 ** rng.uniform(-2, -1.3, len(sheets))
        a.law = "neo-hookean" if a.finite else a.law
    strain, confined = _strain(a, rng, 0.08 if thin else 0.2), a.finite or rng.random() < 0.5
    gaps = [_gap(rng, min(strain, 0.3 * min(pair))) for pair in pairwise(heights)]
    floors = np.cumsum([0, *(heights[:-1] + gaps)])
    for name, floor, height in zip(names, floors, heights, strict=True):
        _add_box(a, rng, name, [0, floor, 0], [width, height, 1])
        if thin and a.finite:
            # A confined sheet that tried to spread would be compressed along itself, and buckle.
            a.materials[name]["poisson_ratio"] = 0.0
        for end in range(1 + confined):
            a.hold(f"{name}_x{end}", x=0)
            a.hold(f"{name}_z{end}", z=0)
    materials, lid = a.materials.values(), f"{names[-1]}_y1"
    pressure = min(_nominal_pressure(a, each, 1 - strain, confined) for each in materials)
    # Under a dead pressure of about its shear modulus, a confined layer's surface would wrinkle.
    pressure = min(pressure, *(_shear_modulus(each) / 2 for each in materials))
    squeeze = heights @ [_shortening(a, each, pressure, confined) for each in materials]
    a.hold("a_y0", y=0)
    _drive(a, rng, lid, sum(gaps), squeeze, pressure)
    _pair(a, rng, [(f"{lower}_y1", f"{upper}_y0") for lower, upper in pairwise(names)])
    # Layers that spread by unlike amounts overhang a little, which the closed form ignores.
    a.uniform = Uniform(pressure, width, -sum(gaps) - squeeze, lid, 2e-3 if confined else 1e-2)


def sheets(a: Assembly, rng: Generator) -> None:
    """A stack in which some layers are 20 to 100 times as wide as thick."""
    stack(a, rng, thin=True)


def _drive(a: Assembly, rng: Generator, lid: str, gap: float, squeeze: float, load: float) -> None:
    """Either press on the lid, or move it."""
    if rng.random() < 0.5:
        a.pressures.append((lid, load))
        a.words.append("by pressure")
    else:
        a.hold(lid, y=f"{-gap} - {squeeze} * t")


def overhang(a: Assembly, rng: Generator) -> None:
    """Half of a symmetric stack whose layers have unlike widths."""
    names, strain = "abc"[: rng.integers(2, 4)], _strain(a, rng, 0.06)
    floor, gaps = 0.0, []
    for name in names:
        sizes = [rng.uniform(1, 1.6), rng.uniform(0.6, 1), rng.uniform(0.8, 1.1)]
        gaps.append(_gap(rng, strain) if floor else 0)
        _add_box(a, rng, name, [0, floor + sum(gaps), 0], sizes)
        a.hold(f"{name}_x0", x=0)
        a.hold(f"{name}_z0", z=0)
        floor += sizes[1]
    a.hold("a_y0", y=0)
    _drive(a, rng, f"{names[-1]}_y1", sum(gaps), strain * floor * 0.6, strain * _YOUNG)
    _pair(a, rng, [(f"{lower}_y1", f"{upper}_y0") for lower, upper in pairwise(names)])


def punches(a: Assembly, rng: Generator) -> None:
    """Up to three flat punches on one base. Some are narrower than the base's facets."""
    names, strain, interfaces = "bcd"[: rng.integers(1, 4)], _strain(a, rng, 0.1), []
    _add_box(a, rng, "a", [0, 0, 0], [len(names) + 0.5, 0.8, 1])
    a.hold("a_y0", x=0, y=0, z=0)
    # One depth serves all, since a punch that went less deep might be left in another's hollow.
    widths = 10 ** rng.uniform(-1.1, -0.2, len(names))
    depth = strain * min(widths)
    for place, (name, width) in enumerate(zip(names, widths, strict=True)):
        gap, left = _gap(rng, depth), place + 0.75 - width / 2 + rng.uniform(-0.1, 0.1)
        # It is no taller than wide, or it could buckle on its frictionless foot.
        sizes = [width, width * rng.uniform(0.6, 1), rng.uniform(0.3, 0.6)]
        _add_box(a, rng, name, [left, 0.8 + gap, rng.uniform(0.1, 0.3)], sizes)
        a.hold(f"{name}_y1", x=0, y=f"{-gap} - {depth} * t", z=0)
        interfaces.append(("a_y1", f"{name}_y0"))
    _pair(a, rng, interfaces)
    if len(names) > 1 and rng.random() < 0.6:
        _join_pairs(a, rng)


def bridge(a: Assembly, rng: Generator) -> None:
    """A lid on two piers, each of which is held on its outer side."""
    strain, widths, span = _strain(a, rng, 0.06), rng.uniform(0.7, 1.2, 2), rng.uniform(0.02, 0.5)
    gap = _gap(rng, strain)
    # The piers spread towards each other, and must not meet.
    span += 4 * strain
    _add_box(a, rng, "a", [0, 0, 0], [widths[0], 0.6, 1])
    _add_box(a, rng, "b", [widths[0] + span, 0, 0], [widths[1], 0.6, 1])
    _add_box(a, rng, "c", [0, 0.6 + gap, 0], [sum(widths) + span, 0.6, 1])
    for name, outer in ("a", "x0"), ("b", "x1"), ("c", "x0"):
        a.hold(f"{name}_{outer}", x=0)
        a.hold(f"{name}_z0", z=0)
    a.hold("a_y0", y=0)
    a.hold("b_y0", y=0)
    _drive(a, rng, "c_y1", gap, 0.7 * strain, strain * _YOUNG)
    _pair(a, rng, [("a_y1", "c_y0"), ("b_y1", "c_y0")])
    if rng.random() < 0.5:
        _join_pairs(a, rng)


def _hollowed(box: Mapping, rise: Callable[[np.ndarray], np.ndarray]) -> Mapping:
    """Lift a box's underside by a function of the points, and leave its top flat."""

    def mapping(unit: np.ndarray) -> np.ndarray:
        points = box(unit)
        points[:, 1] += (1 - unit[:, 1]) * rise(points)
        return points

    return mapping


def _graded(mapping: Mapping) -> Mapping:
    """Make cells finer towards the planes of symmetry."""

    def graded(unit: np.ndarray) -> np.ndarray:
        finer = unit.copy()
        finer[:, ::2] *= 0.4 + 0.6 * unit[:, ::2]
        return mapping(finer)

    return graded


def _indenter(a: Assembly, rng: Generator, rise: Callable[[np.ndarray], np.ndarray]) -> None:
    """Half of an indenter on a base, or in 3D a quarter. `rise` is of the distance off the axis."""
    depth = rng.uniform(0.03, 0.09) if a.finite else rng.uniform(0.004, 0.012)
    gap, base, tool = _gap(rng, depth), [rng.uniform(1.1, 1.6), 1, 1.1], [0.8, 0.8, 0.8]
    profile = _hollowed(
        a.box([0, 1 + gap, 0], tool), lambda x: rise(np.linalg.norm(x[:, ::2], axis=1))
    )
    a.add("a", _counts(a, rng, base, 3), _graded(a.box([0, 0, 0], base)), _material(a, rng), rng)
    a.add("b", _counts(a, rng, tool, 3), _graded(profile), _material(a, rng, 3), rng)
    for name in "ab":
        a.hold(f"{name}_x0", x=0)
        a.hold(f"{name}_z0", z=0)
    a.hold("a_y0", y=0)
    _drive(a, rng, "b_y1", gap, depth, depth * _YOUNG / (a.dimension - 1) ** 2)
    _pair(a, rng, [("a_y1", "b_y0")])


def rounded(a: Assembly, rng: Generator) -> None:
    """A cylinder or a ball on a base."""
    radius = rng.uniform(2, 6)
    _indenter(a, rng, lambda off: radius - np.sqrt(radius**2 - off**2))


def wedge(a: Assembly, rng: Generator) -> None:
    """A blunt wedge or cone on a base."""
    slope = rng.uniform(0.08, 0.25) if a.finite else rng.uniform(0.01, 0.05)
    _indenter(a, rng, lambda off: slope * off)


def sliding(a: Assembly, rng: Generator) -> None:
    """A flat or rounded block is pressed on to a slab, and slid over two to five of its facets."""
    a.law, a.steps = a.law if a.finite else "neo-hookean", int(rng.integers(4, 9))
    slab, block, depth = [3, 0.6, 1], [0.8, 0.5, 0.6], rng.uniform(0.015, 0.05)
    counts, curvature = _counts(a, rng, slab, 6), rng.choice([0, rng.uniform(0.3, 0.8)])
    profile = _hollowed(a.box([0.3, 0.6, 0.2], block), lambda x: curvature * (x[:, 0] - 0.7) ** 2)
    a.add("a", counts, a.box([0, 0, 0], slab), _material(a, rng), rng)
    a.add("b", _counts(a, rng, block, 4), profile, _material(a, rng), rng)
    travel = min(rng.uniform(2, 5) * slab[0] / counts[0], 1.6)
    a.hold("a_y0", x=0, y=0, z=0)
    a.hold("b_y1", x=f"{travel} * t", y=f"{-depth} * min(1, 2 * t)", z=0)
    _pair(a, rng, [("a_y1", "b_y0")])


def fold(a: Assembly, rng: Generator) -> None:
    """A strip is folded like a hairpin, and its upper leg is pressed on to its lower one."""
    thickness, legs = rng.uniform(0.15, 0.25), rng.uniform(1.6, 2.2) - np.array([0, 0.2])
    radius = rng.uniform(0.06, 0.12)
    # At small strains, the legs converge so that they start nearly closed.
    opening = 2 * radius if a.finite else rng.uniform(0.002, 0.01)
    fewest, most = (7, 13) if a.dimension == 2 else (4, 7)
    lower, upper = rng.integers(fewest, most, 2)
    knots = np.cumsum([0, lower, 4, upper]) / (lower + 4 + upper)

    def hairpin(unit: np.ndarray) -> np.ndarray:
        angle = np.interp(unit[:, 0], knots, [0, 0, np.pi, np.pi])
        along = np.interp(unit[:, 0], knots, [legs[0], 0, 0, legs[1]])
        drop = np.interp(unit[:, 0], knots, [0, 0, 0, 2 * radius - opening])
        off = radius + thickness * unit[:, 1]
        plane = [along - off * np.sin(angle), -off * np.cos(angle) - drop]
        return np.column_stack([*plane, 0.4 * unit[:, 2:]])

    counts = [lower + 4 + upper, 2 if a.order == 1 or a.dimension == 2 else 1, 1]
    a.add("a", counts, hairpin, _material(a, rng))
    boxes = (a.regions["a"] * counts[0]) // len(a.cells)
    for name, side, chosen in (
        ("a_sole", "a_y1", boxes < lower),
        ("a_lower", "a_y0", boxes < lower),
        ("a_upper", "a_y0", boxes >= lower + 4),
        ("a_tip", "a_y1", boxes >= counts[0] - 1),
    ):
        a.sides[name] = a.sides[side][chosen[a.sides[side][:, 0]]]
    a.hold("a_sole", x=0, y=0, z=0)
    if a.finite:
        a.hold("a_tip", y=f"{-opening - _strain(a, rng, 0.1) * thickness} * t")
    else:
        a.pressures.append(("a_tip", _YOUNG * rng.uniform(0.005, 0.01)))
    a.interfaces.append(("a_lower", "a_upper"))
    a.contacts.append((["a_skin" if rng.random() < 0.5 else "a_y0"], []))


_FAMILIES = {stack: 0.14, sheets: 0.14, overhang: 0.12, punches: 0.14, bridge: 0.08}
_FAMILIES |= {rounded: 0.1, wedge: 0.08, sliding: 0.12, fold: 0.08}


def random_assembly(seed: int) -> Assembly:
    """Return the assembly of a seed."""
    rng = np.random.default_rng(seed)
    family, kind, law = (_pick(rng, chances) for chances in (_FAMILIES, _KINDS, _LAWS))
    steps = int(rng.integers(1, 5)) if law != "linear-elastic" or rng.random() < 0.2 else 1
    axis = int(rng.random() < 0.7)
    a = Assembly(kind, law, axis, steps, node_sets=rng.random() < 0.5)
    a.words.append(family.__name__ + " along x" * (axis == 0))
    family(a, rng)
    return a
