"""The state of a run as a plain value, which is what a checkpoint writes down."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ddadagrad.arrays import Array


@dataclass
class State:
    """Named values of three kinds. The names are part of the checkpoint format.

    `facts` fit in JSON, and `arrays` have any shape; both are equal on all ranks. Each of the
    `vectors` has the finest level's `layout.size` entries on this rank. They are stored by node,
    so that any number of ranks can read them. The `local` arrays are this rank's own, in any shape.
    They come back only if the ranks and their nodes are the same, so a run must do without them.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    local: dict[str, Array] = field(default_factory=dict)

    def rows(self, name: str, count: int) -> list[Array]:
        """Return the vectors that `put_rows` stored under one name."""
        return [self.vectors[f"{name}{row}"] for row in range(count)]

    def put_rows(self, name: str, rows: Iterable[Array]) -> None:
        """Store several vectors under one name, followed by their numbers."""
        self.vectors |= {f"{name}{row}": vector for row, vector in enumerate(rows)}
