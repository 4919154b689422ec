"""Checkpoints: numbered folders, each with a manifest and one file of arrays a rank.

A folder gets its name only once it is whole. Nothing is pickled, and nothing needs a lock.
"""

import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.core.state import State
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import check_target, sync
from ddadagrad.io.checksums import file_digest, manifest_digest
from ddadagrad.io.run_files import Target, within
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import looked_up
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.hierarchy import Hierarchy

_VERSION = 2
_PREFIX = "checkpoint-"
# In a rank's file, this begins the names of the arrays that are not stored by node.
_LOCAL = "local_"
# The fact that lists the folders, beside the checkpoints, with the results of earlier load steps.
STEP_SEGMENTS = "step_segments"
_SEGMENT_PREFIX = "load-steps-"
_SEGMENT_DIGITS = 16


class _DamagedError(InputError):
    """A file is missing, or is not as it was written."""


def new_segment_name() -> str:
    """Name a folder for one run's load steps. It is removed once no checkpoint refers to it."""
    return f"{_SEGMENT_PREFIX}{os.urandom(_SEGMENT_DIGITS // 2).hex()}"


def checkpoint_targets(folder: str | None) -> list[Target]:
    """Describe what checkpoints replace and remove in their folder, if there is one."""
    if not folder:
        return []
    ours = within(Path(folder), rf"\.draft|{_PREFIX}\d+|{_SEGMENT_PREFIX}[0-9a-f]+")
    return [Target("checkpoint", Path(folder).absolute(), patterns=(ours,), is_folder=True)]


def _saved_in(folder: Path) -> list[Path]:
    """List the whole checkpoints, newest first."""
    found = [p for p in folder.glob(f"{_PREFIX}*") if p.name[len(_PREFIX) :].isdecimal()]
    return sorted(found, key=lambda path: -int(path.name[len(_PREFIX) :]))


def _stored(entry: str, folder: Path, team: Team) -> Any:
    """Return an entry of the newest manifest that can be read, unchecked, or else None."""

    def read() -> Any:
        for path in _saved_in(folder):
            with suppress(OSError, ValueError, KeyError, TypeError):
                return json.loads((path / "manifest.json").read_bytes())["content"][entry]
        return None

    return team.from_root(read)


def stored_options(folder: str | None, team: Team) -> dict[str, Any]:
    """Return the options that gave the newest checkpoint its meaning, if there is one."""
    return (_stored("options", Path(folder), team) if folder else None) or {}


class Checkpoints:
    """The checkpoints of one problem, in one folder. All ranks call each method."""

    def __init__(self, hierarchy: Hierarchy, name: str) -> None:
        settings = hierarchy.settings
        self.folder, self.team = Path(settings.checkpoint or ""), hierarchy.source.team
        self.follow(hierarchy)
        self.problem = f"{name} with {self.layout.total:,} unknowns"
        self._resume, self.saved_at = settings.resume, time.perf_counter()
        self.team.on_root(self._prepare)

    def follow(self, hierarchy: Hierarchy) -> None:
        """Take the layout and the options from the hierarchy on which the run goes on."""
        self.layout: Layout = hierarchy.top.layout
        names = hierarchy.method.defining_options
        self.options = {name: getattr(hierarchy.settings, name) for name in names}

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write a checkpoint in {self.folder}: {error.strerror or error}. "
                "Earlier checkpoints there are untouched"
            ) from None

    def _prepare(self) -> None:
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
        check_target(self.folder / "manifest.json")
        if _saved_in(self.folder) and not self._resume:
            raise InputError(f"{self.folder} holds checkpoints: resume, or choose another folder")

    def save(self, state: State) -> None:
        """Add a checkpoint. The one before it is kept, and older ones are removed."""
        team, draft, digests = self.team, self.folder / ".draft", {}

        def start() -> None:
            with self._writing():
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()

        team.on_root(start)
        files: dict[str, dict[str, Any]] = {"shared.npz": state.arrays} if team.rank == 0 else {}
        if team.rank < self.layout.team.size:
            nodes = {"keys": self.layout.keys, "owned_nodes": self.layout.owned_nodes}
            local = {_LOCAL + name: array for name, array in state.local.items()}
            files[f"rank-{team.rank}.npz"] = state.vectors | nodes | local
        try:
            with team.together(), self._writing():
                for name, arrays in files.items():
                    np.savez(draft / name, allow_pickle=False, **arrays)
                    sync(draft / name)
                    digests[name] = file_digest(draft / name)
            reports = team.gather((digests, bool(state.local)))
            every = {name: digest for part, _ in reports for name, digest in part.items()}
            # Version 2 adds only these things, so without them older releases can resume.
            needs_2 = STEP_SEGMENTS in state.facts or "averaging" in state.facts
            needs_2 |= any(has_local for _, has_local in reports)
            team.on_root(lambda: self._publish(draft, state.facts, every, 2 if needs_2 else 1))
        finally:
            if team.rank == 0:
                shutil.rmtree(draft, ignore_errors=True)

    def _publish(
        self, draft: Path, facts: dict[str, Any], digests: dict[str, str], version: int
    ) -> None:
        content = {"problem": self.problem, "options": self.options, "files": digests}
        content = json.loads(json.dumps(content | {"facts": facts}))
        manifest = {"version": version, "sha256": manifest_digest(content), "content": content}
        with self._writing():
            (draft / "manifest.json").write_text(json.dumps(manifest))
            sync(draft / "manifest.json")
            sync(draft)
            older = _saved_in(self.folder)
            number = 1 + int(older[0].name[len(_PREFIX) :]) if older else 1
            draft.rename(self.folder / f"{_PREFIX}{number:06d}")
            sync(self.folder)
            for path in older[1:]:
                path.rename(draft)  # so that a half-removed folder never has a checkpoint's name
                shutil.rmtree(draft)
        self._remove_unused_segments()

    def _remove_unused_segments(self) -> None:
        """Remove the load steps of earlier solves, and of runs killed before a checkpoint."""
        unused = set(self.folder.glob(_SEGMENT_PREFIX + "[0-9a-f]" * _SEGMENT_DIGITS))
        # If a manifest cannot be read, it is not known what is in use, and so all is kept.
        with suppress(OSError, ValueError, KeyError, TypeError):
            for path in _saved_in(self.folder) if unused else ():
                facts = json.loads((path / "manifest.json").read_bytes())["content"]["facts"]
                unused -= {self.folder / each["folder"] for each in facts.get(STEP_SEGMENTS, ())}
            for path in unused:
                shutil.rmtree(path, ignore_errors=True)

    def load(self) -> State | None:
        """Return the newest state that is whole, the first time that this is asked."""
        wanted, self._resume = self._resume, False
        saved = (
            self.team.broadcast(_saved_in(self.folder) if self.team.rank == 0 else [])
            if wanted
            else []
        )
        faults = []
        for path in saved:
            try:
                state = self._read(path)
            except _DamagedError as error:
                faults.append((path, f"{path} is damaged: {error}"))
                continue
            if self.team.rank == 0:
                for damaged, fault in faults:
                    print(f"ddadagrad: {fault}; resuming from {path.name}", file=sys.stderr)
                    shutil.move(damaged, f"{damaged}.damaged-{os.urandom(2).hex()}")
            return state
        if faults:
            raise InputError("; ".join(fault for _, fault in faults))
        return None

    def is_of_another_size(self) -> bool:
        """Say whether the checkpoint to resume from plainly has other unknowns."""
        stored = _stored("problem", self.folder, self.team) if self._resume else None
        return stored not in (None, self.problem)

    def facts_to_resume(self) -> dict[str, Any]:
        """Return those of the newest checkpoint, if one is to be resumed, without its vectors."""
        return (_stored("facts", self.folder, self.team) if self._resume else None) or {}

    def refusal(self, reason: str) -> InputError:
        """Build the error for a checkpoint that does not fit this run."""
        return InputError(
            f"the checkpoint in {self.folder} is not of this {self.problem}: {reason}"
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        fault = None
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError) as error:
            fault = (
                "its manifest is cut short"
                if isinstance(error, json.JSONDecodeError)
                else str(error)
            )
        for message in filter(None, self.team.allgather(fault)):
            raise _DamagedError(message)

    def _read(self, path: Path) -> State:
        with self._reading():
            manifest = json.loads((path / "manifest.json").read_bytes())
            version = manifest["version"]
            if version <= _VERSION and manifest["sha256"] != manifest_digest(manifest["content"]):
                raise ValueError("its manifest fails its checksum")
        if version > _VERSION:
            raise InputError(f"{path} has format version {version}; this release reads {_VERSION}")
        content = manifest["content"]
        if content["problem"] != self.problem:
            raise self.refusal(f"it is of {content['problem']}")
        for name, value in content["options"].items():
            if self.options.get(name, value) != value:
                raise self.refusal(f"it was made with {name} = {value}, not {self.options[name]}")

        def arrays_in(name: str) -> dict[str, Array]:
            if file_digest(path / name) != content["files"][name]:
                raise ValueError(f"{name} is cut short or altered, and fails its checksum")
            with np.load(path / name) as archive:
                return dict(archive)

        holders = self.layout.team
        with self._reading():
            shared = arrays_in("shared.npz")
            ranks = range(holders.rank, len(content["files"]) - 1, holders.size)
            pieces = [arrays_in(f"rank-{rank}.npz") for rank in ranks]
        listed = holders.broadcast(list(pieces[0]) if pieces else [])
        names = [n for n in listed if n not in ("keys", "owned_nodes") and not n.startswith(_LOCAL)]
        unchanged = len(pieces) == 1 and np.array_equal(pieces[0]["keys"], self.layout.keys)
        if holders.sum(unchanged)[0] < holders.size:
            return State(content["facts"], self._redistributed(pieces, names), shared)
        (own,) = pieces  # with its ghosts too, so that not one bit differs
        local = {n.removeprefix(_LOCAL): own[n] for n in own if n.startswith(_LOCAL)}
        return State(content["facts"], {name: own[name] for name in names}, shared, local)

    def _redistributed(self, pieces: list[dict[str, Array]], names: list[str]) -> dict[str, Array]:
        """Return this rank's part of some vectors, from the files that it has read."""
        layout, team = self.layout, self.layout.team
        # A matrix's unknowns may have been grouped into other nodes, whose keys count them.
        stored = team.broadcast([len(p[names[0]]) // max(len(p["keys"]), 1) for p in pieces[:1]])
        block = stored[0] or layout.block
        keys, tables = [layout.keys[:0]], [np.empty((0, len(names)))]
        for piece in pieces:
            owned = piece["owned_nodes"]
            keys.append(_variable_keys(piece["keys"][:owned], block))
            tables.append(np.stack([piece[n][: owned * block] for n in names], -1))
        wanted = _variable_keys(layout.keys, layout.block)
        table = looked_up(np.concatenate(keys), np.concatenate(tables), wanted, team)
        if table is None:
            raise self.refusal("its mesh differs")
        return {name: table[..., k].flatten() for k, name in enumerate(names)}


def _variable_keys(keys: Keys, block: int) -> Keys:
    # Refined nodes' keys are hashes, whose products wrap around and stay as good as distinct.
    return (keys[:, None] * np.uint64(block) + np.arange(block, dtype=np.uint64)).ravel()


def checkpoints_for(hierarchy: Hierarchy, name: str) -> Checkpoints | None:
    """Open the folder that the settings name, if they name one."""
    return Checkpoints(hierarchy, name) if hierarchy.settings.checkpoint else None
