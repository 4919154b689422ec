"""All the files that a run reads and writes, so that it writes over none of its own."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ddadagrad.errors import InputError, unknown_name
from ddadagrad.io.atomic import check_target, real

_OUTPUT_ROLES = ("output", "plot", "history")


@dataclass(frozen=True)
class Target:
    """Something that a run writes.

    Attributes:
        role: what messages call it.
        path: the name that the user gave.
        suffixes: the extensions that it may have, if not any.
        sides: further files that are written with it.
        patterns: regular expressions for the real paths of files whose names are not known ahead.
        is_folder: whether `path` is a folder, which its own writer makes and checks.
    """

    role: str
    path: Path
    suffixes: Collection[str] | None = None
    sides: tuple[Path, ...] = ()
    patterns: tuple[str, ...] = ()
    is_folder: bool = False

    def check(self) -> None:
        """Refuse a name that could not be written."""
        if self.suffixes is not None and self.path.suffix.lower() not in self.suffixes:
            fault = unknown_name("extension", self.path.suffix, self.suffixes)
            raise InputError(f"cannot write {self.path}: {fault}")
        for path in () if self.is_folder else (self.path, *self.sides):
            check_target(path)

    def covers(self, path: Path) -> bool:
        """Say whether writing this would replace or remove a file."""
        return any(_is_same(path, own) for own in (self.path, *self.sides)) or any(
            re.fullmatch(pattern, str(real(path)), re.DOTALL) for pattern in self.patterns
        )


def within(folder: Path, names: str) -> str:
    """Return a pattern for the entries of a folder that match `names`, with all that they hold."""
    return f"{re.escape(os.path.join(real(folder), ''))}(?:{names})(?:/.*)?"


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)  # which also sees through a file system that ignores case
    except OSError:
        return real(one) == real(other)


@dataclass(frozen=True)
class RunFiles:
    """A run's inputs, each with its role, and its targets. Only rank 0's knowledge counts."""

    inputs: tuple[tuple[str, Path], ...] = ()
    targets: tuple[Target, ...] = ()

    @classmethod
    def of(cls, named: Mapping[str, Path]) -> "RunFiles":
        """Start from the inputs among some files, which are given by their roles."""
        # Real paths stay right if the caller changes its working folder before it saves.
        return cls(tuple((role, real(p)) for role, p in named.items() if role not in _OUTPUT_ROLES))

    def reading(self, paths: Iterable[Path], role: str = "input") -> "RunFiles":
        """Add more inputs, such as those that `noting_files` has found."""
        return RunFiles((*self.inputs, *((role, real(p)) for p in sorted(paths))), self.targets)

    def writing(self, *targets: Target) -> "RunFiles":
        """Add targets, or refuse one that cannot be written or would replace another file."""
        files = self
        for target in targets:
            target.check()
            others = tuple(each for each in files.targets if each.role != target.role)
            written = [(each.role, path) for each in others for path in (each.path, *each.sides)]
            for role, path in (*self.inputs, *written):
                _refuse_clash(target, role, path)
            for other in others:
                _refuse_clash(other, target.role, target.path)
            files = RunFiles(self.inputs, (*others, target))
        return files

    def uses(self, path: Path, besides: str) -> bool:
        """Say whether a file is an input, or a target of any role `besides` one."""
        return any(_is_same(path, own) for _, own in self.inputs) or any(
            target.covers(path) for target in self.targets if target.role != besides
        )


def _refuse_clash(target: Target, role: str, path: Path) -> None:
    if target.covers(path):
        how = "" if _is_same(path, target.path) else ", with a file that is written along with it"
        raise InputError(
            f"the {target.role} {target.path} would overwrite the {role} file {path}{how}; "
            "choose another name"
        )
