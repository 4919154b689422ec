"""The SLURM templates that are installed with the package: write them out, or submit one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.io.atomic import replacing

_TEMPLATES = Path(__file__).with_name("templates")


def write_templates(folder: Path) -> list[Path]:
    """Copy all templates into a folder. If that would undo a user's edits, copy none."""
    texts = {folder / path.name: path.read_bytes() for path in sorted(_TEMPLATES.glob("*.sbatch"))}
    for target, text in texts.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == text):
            raise InputError(f"{target} exists and differs from ours: move it, or give a --folder")
    for target, text in texts.items():
        with replacing(target) as draft:
            draft.write_bytes(text)
    return list(texts)


def submit(kind: str, tasks: int, arguments: list[str]) -> int:
    """Queue a strong or weak study, to be run by this Python, and return sbatch's exit code."""
    if not shutil.which("sbatch"):
        raise InputError("--submit needs SLURM's sbatch, which is not on the PATH")
    script = _TEMPLATES / f"{kind}-scaling.sbatch"
    command = ["sbatch", f"--ntasks={tasks}", str(script), *arguments]
    return subprocess.run(command, env=os.environ | {"DDADAGRAD_PYTHON": sys.executable}).returncode
