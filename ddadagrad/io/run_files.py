"""All the files that a run reads and writes, so that it writes over none of its own."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ddadagrad.errors import InputError, unknown_name
from ddadagrad.io.atomic import check_target, real

# A file's role, as messages call it, and its path.
NamedFile = tuple[str, Path]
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
        if not self.is_folder:
            # New side files share a folder, so the last, whose name is longest, stands for them.
            for path in self.path, *filter(os.path.lexists, self.sides), *self.sides[-1:]:
                check_target(path)

    def covered(self, files: Iterable[NamedFile]) -> list[NamedFile]:
        """Return those of some files that writing this would replace or remove."""
        own = set(map(_identity, (self.path, *self.sides)))
        return [
            (role, path)
            for role, path in files
            if _identity(path) in own
            or any(re.fullmatch(pattern, str(real(path)), re.DOTALL) for pattern in self.patterns)
        ]


def within(folder: Path, names: str) -> str:
    """Return a pattern for the entries of a folder that match `names`, with all that they hold."""
    return f"{re.escape(os.path.join(real(folder), ''))}(?:{names})(?:/.*)?"


def _identity(path: Path) -> tuple[int, int] | Path:
    """Return what all names of a file share, even on a file system that ignores case."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return real(path)


@dataclass(frozen=True)
class RunFiles:
    """A run's inputs, each with its role, and its targets. Only rank 0's knowledge counts."""

    inputs: tuple[NamedFile, ...] = ()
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
            _refuse_clash(target, [*self.inputs, *((each.role, each.path) for each in others)])
            for other in others:
                _refuse_clash(other, [(target.role, p) for p in (target.path, *target.sides)])
            files = RunFiles(self.inputs, (*others, target))
        return files

    def reads(self, paths: Iterable[Path]) -> bool:
        """Say whether any of some files is an input."""
        return not {_identity(path) for _, path in self.inputs}.isdisjoint(map(_identity, paths))


def _refuse_clash(target: Target, files: Iterable[NamedFile]) -> None:
    if covered := target.covered(files):
        role, path = covered[0]
        is_direct = _identity(path) == _identity(target.path)
        how = "" if is_direct else ", with a file that is written along with it"
        raise InputError(
            f"the {target.role} {target.path} would overwrite the {role} file {path}{how}; "
            "choose another name"
        )
