"""Problem files: TOML that names a mesh, an energy, conditions and solver options."""

import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.fem.effects import with_thermal_strain
from ddadagrad.fem.energies import BUILT_IN
from ddadagrad.fem.planes import PLANES
from ddadagrad.fem.problem import Condition, Contact, Material, Problem, Tie, Values
from ddadagrad.forms.energy import Energy
from ddadagrad.io import formula
from ddadagrad.io.matrix_file import QuadraticProblem
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.mesh.fields import Field, Formula, scheduled
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import OPTION_NAMES, checked_number
from ddadagrad.parallel.team import Team

Table = Mapping[str, Any]
_VERSION = 1
_TABLES: tuple[str, ...] = ("mesh", "energy", "dirichlet", "traction", "bound", "solver")
_TABLES += ("material", "pressure", "force", "obstacle", "contact", "tie", "steps")
_SELECTORS = ("boundary", "where", "component")
_ENERGY_KEYS = ("kind", "load", *{name: None for each in BUILT_IN.values() for name in each.ranges})
_THERMAL_KEYS = ("expansion", "temperature")
_FILE_OPTIONS = ("partition", "output", "plot", "history")
_AXES = {"x": 0, "y": 1, "z": 2, "0": 0, "1": 1, "2": 2}


def read_problem(path: Path, team: Team, *, has_energy: bool) -> Problem | QuadraticProblem:
    """Read on rank 0, and check on all. If the caller has an energy, the file needs none."""
    text = team.from_root(lambda: decoded(read_bytes(path, "problem file")))
    try:
        return _problem(tomllib.loads(text.replace("\u00a0", " ")), path, has_energy)
    except (InputError, tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ". Write paths with / or in single quotes" if "'\\'" in str(error) else ""
        raise InputError(f"{path}: {error}{hint}") from None


def _problem(document: Table, path: Path, has_energy: bool) -> Problem | QuadraticProblem:
    stated = [value for key, value in document.items() if key.strip().lower() == "version"]
    version = checked_number("version", (stated or [_VERSION])[0], int, 1)
    if version > _VERSION:
        raise InputError(f"it has format version {version}; this release reads {_VERSION}")
    document = _table(document, "the file", (*_TABLES, "quadratic", "version"))
    solver = _table(document.get("solver", {}), "[solver]", (*OPTION_NAMES, *_FILE_OPTIONS))
    files = {name: _path(solver.pop(name), name, path) for name in _FILE_OPTIONS if name in solver}
    files["problem"] = path
    if "checkpoint" in solver:
        solver["checkpoint"] = _path(solver["checkpoint"], "checkpoint", path)
    options = Options.of(solver)
    if "quadratic" in document:
        _table(document, "a file with [quadratic]", ("quadratic", "solver", "version"))
        return _quadratic(document["quadratic"], path, options, files)
    if has_energy or "material" in document:
        document = {"energy": {}, **document}
    _table(document, "the file", document, ("mesh", "energy"))
    mesh = _table(
        document["mesh"], "[mesh]", ("file", "refine", "order", "tags", "name"), ("file",)
    )
    files["mesh"] = _path(mesh["file"], "[mesh] file", path)
    tags = str(mesh.get("tags", "")).strip() or None
    mesh_name = str(mesh.get("name", "")).strip() or None
    base = _table(document["energy"], "[energy]", (*_ENERGY_KEYS, *_THERMAL_KEYS, "plane"))
    plane_given = "plane" in base
    plane = str(base.pop("plane", "strain")).strip().lower()
    if has_energy and "material" not in document:
        base.setdefault("kind", "poisson")  # the caller's energy takes its place
    if plane not in PLANES:
        raise unknown_name("plane", plane, PLANES)
    materials = tuple(_material(base, *each) for each in _numbered(document, "material"))
    missing = _missing_key(base) if materials else None
    energy = (
        Energy(materials[0].energy.density, vector=materials[0].energy.vector)
        if missing
        else _energy(base, "[energy]")
    )
    if len({energy.vector, *(material.energy.vector for material in materials)}) > 1:
        raise InputError("materials cannot mix a scalar energy with a solid's")
    _require_expansion(base, [energy, *(material.energy for material in materials)])
    steps = None
    if "steps" in document:
        count = _table(document["steps"], "[steps]", ("count",), ("count",))["count"]
        steps = checked_number("[steps] count", count, int, 1, 1e5)
    pressures = _entries(document, "pressure", ("value",), ("follow",))
    obstacles = _entries(document, "obstacle", ("distance",), ("force",))
    bounds = _entries(document, "bound", ("lower", "upper"))
    return Problem(
        name=path.name,
        mesh=partial(read_mesh, files["mesh"], tags, mesh_name),
        mesh_name=mesh_name,
        tags=tags,
        energy=energy,
        refine=checked_number("[mesh] refine", mesh.get("refine", 0), int, 0),
        load=_values(base.get("load", 0), "load"),
        dirichlet=_conditions(_entries(document, "dirichlet", ("value",)), "value"),
        tractions=_conditions(_entries(document, "traction", ("value",)), "value"),
        lower=_conditions(bounds, "lower"),
        upper=_conditions(bounds, "upper"),
        pressures=tuple(_pressure(*each) for each in pressures.items()),
        forces=_conditions(_entries(document, "force", ("value",)), "value"),
        obstacles=tuple(_obstacle(*each, steps or 1) for each in obstacles.items()),
        contacts=tuple(_contact(*each) for each in _numbered(document, "contact")),
        ties=tuple(_tie(*each, steps or 1) for each in _numbered(document, "tie")),
        materials=materials,
        missing_key=missing,
        order=checked_number("[mesh] order", mesh["order"], int, 1, 2) if "order" in mesh else None,
        plane=plane,
        plane_given=plane_given,
        steps=steps,
        options=options,
        files=files,
    )


def _quadratic(
    given: Any, path: Path, options: Options, files: dict[str, Path]
) -> QuadraticProblem:
    numbers = {"rhs": 0.0, "lower": -math.inf, "upper": math.inf}
    for role, value in _table(given, "[quadratic]", ("matrix", *numbers), ("matrix",)).items():
        if role == "matrix" or re.search(r"[^\s*/^+-]\.[a-z]{2,}\s*$", str(value), re.IGNORECASE):
            files[role] = _path(value, role, path)
        elif callable(number := _field(value, role)):
            raise InputError(f"{role} must be a file or a number")
        else:
            numbers[role] = number
    return QuadraticProblem(path.name, numbers, options, files)


def _table(given: Any, title: str, valid: Iterable[str], needed: Iterable[str] = ()) -> Any:
    if not isinstance(given, dict):
        raise InputError(f"{title} must be one table of keys and values")
    table = {}
    for written, value in given.items():
        key = written.strip().lower().replace("-", "_")
        if key not in valid:
            raise InputError(f"{title} has an {unknown_name('key', written, valid)}")
        if key in table:
            raise InputError(f"{title} gives {key!r} twice")
        table[key] = value
    for key in needed:
        if key not in table:
            raise InputError(f"{title} needs {key!r}")
    return table


def _path(given: Any, title: str, beside: Path) -> Path:
    if not isinstance(given, str) or not given.strip() or "\0" in given:
        raise InputError(f"{title} must be a file name in quotes")
    return beside.parent / os.path.expanduser(given.strip().replace("\\", "/"))


def _field(given: Any, title: str, *, condition: bool = False) -> Field:
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise InputError(f"{title} must be a number or a formula, not {given!r}")
    try:
        return formula.parse(str(given), condition=condition)
    except InputError as error:
        raise InputError(f"{title}: {error}") from None


def _values(given: Any, title: str) -> Values:
    if isinstance(given, list):
        return tuple(_field(each, title) for each in given)
    return _field(given, title)


def _kind(table: Table) -> tuple[str, Energy]:
    kind = "-".join(str(table["kind"]).lower().replace("_", " ").split())
    if kind not in BUILT_IN:
        raise unknown_name("kind of energy", table["kind"], BUILT_IN)
    return kind, BUILT_IN[kind]


def _missing_key(table: Table) -> str | None:
    if "kind" not in table:
        return "kind"
    energy = _kind(table)[1]
    return next((n for n in energy.ranges if n not in energy.parameters and n not in table), None)


def _energy(table: Table, title: str, inherited: Table | None = None) -> Energy:
    whole = {**(inherited or {}), **table}
    if missing := _missing_key(whole):
        raise InputError(f"{title} needs {missing!r}")
    kind, energy = _kind(whole)
    thermal_keys = _THERMAL_KEYS if energy.solid else ()
    _table(table, f"{title} of kind {kind}", ("kind", "load", *energy.ranges, *thermal_keys))
    chosen = {name: _field(whole[name], name) for name in energy.ranges if name in whole}
    energy = replace(energy, parameters={**energy.parameters, **chosen})
    thermal = [_field(whole[name], name) for name in thermal_keys if name in whole]
    if len(thermal) < len(_THERMAL_KEYS):
        return energy
    return with_thermal_strain(energy, *thermal, finite=kind != "linear-elastic")


def _require_expansion(base: Table, energies: list[Energy]) -> None:
    """Refuse a temperature in [energy] that no material would feel."""
    if "temperature" in base and not any("temperature" in each.parameters for each in energies):
        raise InputError("[energy]: 'temperature' needs 'expansion', there or in a [[material]]")


def _material(base: Table, title: str, given: Any) -> Material:
    table = _table(given, title, ("region", *_ENERGY_KEYS, *_THERMAL_KEYS), ("region",))
    regions, load = _names(table, "region", title), table.get("load")
    del table["region"]
    if "temperature" in table and "expansion" not in {**base, **table}:
        raise InputError(f"{title}: 'temperature' needs 'expansion', there or in [energy]")
    return Material(
        title, regions, _energy(table, title, base), None if load is None else _values(load, "load")
    )


def _contact(title: str, given: Any) -> Contact:
    table = _table(given, title, ("boundary", "against", "adjust"), ("boundary",))
    boundary = _names(table, "boundary", title)
    against = _names(table, "against", title) if "against" in table else boundary
    adjust = checked_number(f"{title}: adjust", table.get("adjust", 0), float, 0, 1e300)
    return Contact(title, boundary, against, adjust)


def _preload_at(preload: float, steps: int, time: float) -> float | None:
    """A preload rises over the first step, after which its cut is locked."""
    return preload * time * steps if time * steps < 1 + 1e-9 else None


def _tie(title: str, given: Any, steps: int) -> Tie:
    table = _table(given, title, ("boundary", "against", "preload"), ("boundary", "against"))
    tie = Tie(title, _names(table, "boundary", title), _names(table, "against", title))
    if "preload" not in table:
        return tie
    preload = _field(table["preload"], f"{title}: preload")
    if callable(preload) or not 0 <= preload < math.inf:
        raise InputError(f"{title}: preload must be a force of zero or more, with no x, y, z or t")
    return replace(tie, is_cut=True, preload=scheduled(_preload_at, preload, steps))


def _pressure(title: str, entry: Table) -> Condition:
    pressure = _condition(title, entry, "value")
    if "follow" not in entry:
        return pressure
    if (word := str(entry["follow"]).strip().lower()) not in ("true", "false"):
        raise InputError(f"{title}: follow must be true or false, not {entry['follow']!r}")
    return replace(pressure, follow=word == "true")


def _force_at(force: tuple[Field, ...], time: float) -> Vector:
    """Evaluate a force with NaN for the coordinates, which shows any use of them."""
    nowhere = np.array(math.nan)
    with np.errstate(all="ignore"):
        values: list[Any] = [
            f.at(time)(nowhere, nowhere, nowhere) if isinstance(f, Formula) else f for f in force
        ]
    return np.array(values, float)


def _size_at(force: tuple[Field, ...], direction: Vector, time: float) -> float:
    return max(float(_force_at(force, time) @ direction), 0.0)


def _obstacle(title: str, entry: Table, steps: int) -> Condition:
    obstacle = _condition(title, entry, "distance")
    if "force" not in entry:
        return obstacle
    force = _values(entry["force"], f"{title}: force")
    if not isinstance(force, tuple):
        raise InputError(f"{title}: force needs a list, with one value for each axis")
    forces = np.array([_force_at(force, step / steps) for step in range(1, steps + 1)])
    if not (np.isfinite(forces).all() and forces.any()):
        raise InputError(f"{title}: force must be finite and not zero, and may depend on t alone")
    sizes = np.linalg.norm(forces, axis=1)
    direction = forces[sizes.argmax()] / sizes.max()
    if abs(forces - np.outer(sizes, direction)).max() > 1e-9 * sizes.max():
        raise InputError(f"{title}: force must keep its direction in all steps")
    size = scheduled(_size_at, force, direction)
    return replace(obstacle, direction=tuple(direction.tolist()), force=size)


def _numbered(document: Table, name: str) -> list[tuple[str, Any]]:
    return [
        (f"[[{name}]] {n}", given)
        for n, given in enumerate(_listed(document.get(name, [])), start=1)
    ]


def _names(entry: Table, key: str, title: str) -> tuple[str, ...]:
    names = tuple(str(each).replace("\0", "").strip() for each in _listed(entry.get(key, [])))
    if key in entry and not (names and all(names)):
        raise InputError(f"{title}: {key!r} is empty")
    return names


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _entries(
    document: Table, name: str, value_keys: tuple[str, ...], more: tuple[str, ...] = ()
) -> dict[str, Table]:
    entries = {}
    selectors = _SELECTORS[: 2 if name in ("pressure", "obstacle") else None]
    for title, given in _numbered(document, name):
        entry = entries[title] = _table(given, title, (*selectors, *value_keys, *more))
        if not entry.keys() & value_keys:
            raise InputError(f"{title} needs {' or '.join(map(repr, value_keys))}")
        if name not in ("bound", "obstacle") and not entry.keys() & {"boundary", "where"}:
            raise InputError(f"{title} needs 'boundary' or 'where'")
    return entries


def _conditions(entries: dict[str, Table], key: str) -> tuple[Condition, ...]:
    return tuple(_condition(title, entry, key) for title, entry in entries.items() if key in entry)


def _condition(title: str, entry: Table, key: str) -> Condition:
    names, axes = _names(entry, "boundary", title), _names(entry, "component", title)
    normal = "dirichlet" in title and [axis.lower() for axis in axes] == ["normal"]
    axes = () if normal else axes
    for axis in axes:
        if axis.lower() not in _AXES:
            raise InputError(f"{title}: {unknown_name('component', axis, _AXES)}")
    where = _field(entry["where"], f"{title} where", condition=True) if "where" in entry else None
    title = title if key in ("value", "distance") else f"{title} ({key})"
    components = tuple(_AXES[axis.lower()] for axis in axes)
    return Condition(title, _values(entry[key], title), names, where, components, normal)
