"""The SHA-256 sums by which checkpoints and pieces tell that a file is as it was written."""

import hashlib
import json
from pathlib import Path
from typing import Any


def file_digest(path: Path) -> str:
    """Return the sum of a file's bytes."""
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def manifest_digest(content: dict[str, Any]) -> str:
    """Return the sum of a manifest's content, as JSON."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
