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

from ddadagrad.core.options import Options
from ddadagrad.core.settings import OPTION_NAMES, checked_number
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.fem.energies import BUILT_IN
from ddadagrad.fem.problem import Condition, Problem, Values
from ddadagrad.forms.energy import Energy
from ddadagrad.io import formula
from ddadagrad.io.matrix_file import QuadraticProblem
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.mesh.fields import Field
from ddadagrad.parallel.team import Team

Table = Mapping[str, Any]
_VERSION = 1
_TABLES = ("mesh", "energy", "dirichlet", "traction", "bound", "solver")
_SELECTORS = ("boundary", "where", "component")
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
    version = checked_number("version", document.get("version", _VERSION), int, 1)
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
    if has_energy:
        document = {"energy": {"kind": "poisson"}, **document}
    _table(document, "the file", document, ("mesh", "energy"))
    mesh = _table(document["mesh"], "[mesh]", ("file", "refine", "tags"), ("file",))
    files["mesh"] = _path(mesh["file"], "[mesh] file", path)
    energy, load = _energy(document["energy"])
    bounds = _entries(document, "bound", ("lower", "upper"))
    return Problem(
        name=path.name,
        mesh=partial(read_mesh, files["mesh"], str(mesh.get("tags", "")).strip() or None),
        energy=energy,
        refine=checked_number("[mesh] refine", mesh.get("refine", 0), int, 0),
        load=load,
        dirichlet=_conditions(_entries(document, "dirichlet", ("value",)), "value"),
        tractions=_conditions(_entries(document, "traction", ("value",)), "value"),
        lower=_conditions(bounds, "lower"),
        upper=_conditions(bounds, "upper"),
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


def _energy(given: Any) -> tuple[Energy, Values]:
    every_key = {name: None for energy in BUILT_IN.values() for name in energy.ranges}
    written = _table(given, "[energy]", ("kind", "load", *every_key), ("kind",))["kind"]
    kind = "-".join(str(written).lower().replace("_", " ").split())
    if kind not in BUILT_IN:
        raise unknown_name("kind of energy", written, BUILT_IN)
    energy = BUILT_IN[kind]
    needed = [name for name in energy.ranges if name not in energy.parameters]
    table = _table(given, f"[energy] of kind {kind}", ("kind", "load", *energy.ranges), needed)
    chosen = {name: _field(table[name], name) for name in energy.ranges if name in table}
    energy = replace(energy, parameters={**energy.parameters, **chosen})
    return energy, _values(table.get("load", 0), "load")


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _entries(document: Table, name: str, value_keys: tuple[str, ...]) -> dict[str, Table]:
    entries = {}
    for number, given in enumerate(_listed(document.get(name, [])), start=1):
        title = f"[[{name}]] {number}"
        entry = entries[title] = _table(given, title, (*_SELECTORS, *value_keys))
        if not entry.keys() & value_keys:
            raise InputError(f"{title} needs {' or '.join(map(repr, value_keys))}")
        if name != "bound" and not entry.keys() & {"boundary", "where"}:
            raise InputError(f"{title} needs 'boundary' or 'where'")
    return entries


def _conditions(entries: dict[str, Table], key: str) -> tuple[Condition, ...]:
    return tuple(_condition(title, entry, key) for title, entry in entries.items() if key in entry)


def _condition(title: str, entry: Table, key: str) -> Condition:
    names, axes = (
        tuple(str(each).strip() for each in _listed(entry.get(selector, [])))
        for selector in ("boundary", "component")
    )
    for selector, chosen in (("boundary", names), ("component", axes)):
        if selector in entry and not (chosen and all(chosen)):
            raise InputError(f"{title}: {selector!r} is empty")
    for axis in axes:
        if axis.lower() not in _AXES:
            raise InputError(f"{title}: {unknown_name('component', axis, _AXES)}")
    where = _field(entry["where"], f"{title} where", condition=True) if "where" in entry else None
    title = title if key == "value" else f"{title} ({key})"
    components = tuple(_AXES[axis.lower()] for axis in axes)
    return Condition(title, _values(entry[key], title), names, where, components)
