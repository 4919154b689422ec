"""Kill noisy, checkpointing solves at random moments; check that each resumes to the same bits."""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SOLVE = "solve minsurf --cells 60 --subdomains 4 --noise 1e-9 --noise-decay 0.3 --output r.npz"


def descendants(parent: int) -> list[int]:
    """List a process and all below it: mpiexec puts ranks in groups of their own."""
    children = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
    return [parent, *(pid for child in children for pid in descendants(int(child)))]


def main() -> None:
    """Print how many runs matched, and how many were killed within a write."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--ranks", type=int, default=2)
    arguments, rng = parser.parse_args(), random.Random(0)
    plain = [
        "mpiexec",
        "-n",
        str(arguments.ranks),
        sys.executable,
        "-m",
        "ddadagrad",
        *SOLVE.split(),
    ]
    command = [*plain, "--checkpoint", "saved", "--checkpoint-every", "1", "--resume"]
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(plain, cwd=scratch, check=True, capture_output=True)
        expected, matched, in_write = np.load(Path(scratch, "r.npz"))["solution"], 0, 0
        for run in range(arguments.runs):
            folder = Path(scratch, str(run))
            folder.mkdir()
            with subprocess.Popen(
                command, cwd=folder, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
            ) as job:
                for _ in range(rng.randrange(2, 40)):  # one line a cycle
                    job.stderr.readline()
                victims = descendants(job.pid)[::-1]
                time.sleep(rng.uniform(0, 0.02))
                for pid in victims:
                    try:
                        os.kill(pid, signal.SIGKILL)
                    except ProcessLookupError:
                        continue
            in_write += (folder / "saved" / ".draft").exists()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            matched += np.array_equal(np.load(folder / "r.npz")["solution"], expected)
    print(f"{matched} of {arguments.runs} match bit for bit; {in_write} were killed within a write")
    sys.exit(matched != arguments.runs)


if __name__ == "__main__":
    main()
