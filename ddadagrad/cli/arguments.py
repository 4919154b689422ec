"""The command line's grammar. It imports little, so `--help` works where MPI cannot start."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from ddadagrad import __version__
from ddadagrad.errors import InputError

# Flags that become solver options, which check their own values: name, placeholder, help.
_SOLVER_FLAGS = {
    "method": (
        ("method", "NAME", "adagb2, ml, dd or ml-dd (default)"),
        ("preset", "NAME", "tuned (default) or paper"),
        ("subdomains", "M", "at least one a rank (default: one a rank)"),
        ("overlap", "K", "rings of cells around each subdomain (default: 1 or 2)"),
        ("schwarz", "NAME", "as, ras, wras (default), ash, rash or wash"),
        ("direct-solver", "NAME", "auto (default), builtin or mumps"),
        ("sync", "HOW", "sum the subdomains' steps by neighbor messages (default) or allreduce"),
    ),
    "stopping": (
        ("tol", "T", "stop when the criticality is at most T"),
        ("rtol", "R", "stop when the scaled criticality has fallen by the factor R"),
        ("error-tol", "E", "stop when the estimated relative error is at most E"),
        ("max-cycles", "N", "give up after N cycles on the finest level"),
        ("max-time", "SECONDS", "give up after this long"),
    ),
    "noise": (
        ("noise", "VARIANCE", "add Gaussian noise to each gradient"),
        ("stochastic", "BOOL", "false takes the noise as it comes, with no averaging"),
        ("noise-decay", "RATE", "multiply the variance by exp(-RATE * cycle)"),
        ("seed", "N", "seed of the noise (default: 0)"),
    ),
}
CHECKPOINT_OPTIONS = ("checkpoint", "checkpoint_every", "resume")
TRAINING_FLAGS = (
    ("method", "NAME", "adagb2, ml, dd or ml-dd (default: ml for indpines, dd for aniso)"),
    ("preset", "NAME", "tuned (default) or paper"),
    ("subdomains", "M", "groups of layers, at least one a rank (aniso's default: 10)"),
    ("levels", "L", "the most levels (default: down to 2 blocks)"),
    ("learning-rate", "RATE", "default: 0.1"),
    ("batch-size", "N", "default: 128 for indpines, 1062 for aniso"),
    ("epochs", "N", "the budget, in parallel cost (default: 300 for indpines, 1000 for aniso)"),
    ("max-time", "SECONDS", "give up after this long"),
    ("seed", "N", "seed of the split, the first weights and the batches (default: 0)"),
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _add_problem(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "problem", help="a problem file, a static .inp deck, or membrane, minsurf, ball or neohook"
    )
    command.add_argument("--cells", metavar="N", help="a named square's size (default: 120)")
    command.add_argument("--refine", metavar="K", help="refine the mesh K times")


def _add_training(command: argparse.ArgumentParser) -> None:
    command.add_argument("task", choices=("indpines", "aniso"))
    for name, placeholder, text in TRAINING_FLAGS:
        command.add_argument(f"--{name}", metavar=placeholder, help=text)
    command.add_argument(
        "--decay-at", nargs="*", metavar="EPOCH", help="divide the rate by 10 there"
    )
    command.add_argument("--depth", metavar="K", help="indpines: residual blocks (default: 17)")
    command.add_argument("--data", metavar="PATH", help="indpines: your copy of the data")
    command.add_argument("--samples", metavar="N", help="aniso: solutions in all (default: 5000)")
    _add_results(command, "the weights, as a PyTorch state dict in .pt")


def _add_results(command: argparse.ArgumentParser, output: str) -> None:
    group = command.add_argument_group("checkpoints")
    group.add_argument("--checkpoint", metavar="DIR", help="keep checkpoints in this folder")
    group.add_argument("--checkpoint-every", metavar="CYCLES", help="default: every 5 minutes")
    group.add_argument("--resume", action="store_const", const=True, help="go on, if there is one")
    group = command.add_argument_group("results")
    group.add_argument("--output", metavar="FILE", help=output)
    group.add_argument("--plot", metavar="FILE", help="a picture, as .png, .pdf or .svg")
    group.add_argument("--history", metavar="FILE", help="the run's progress, as .csv or .json")
    group.add_argument("--json", action="store_true", help="print one JSON object on stdout")


def _add_scaling(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("kind", choices=("strong", "weak", "templates"), help="'templates' writes SLURM's out")
    add(
        "--problem",
        nargs="+",
        default=["ball"],
        help="a name (default: ball), a problem file or a .py script; "
        "for weak, also one file for each number of ranks",
    )
    add("--ranks", type=int, nargs="+", metavar="P", help="default: 1, 2, 4, ... up to all cores")
    add("--method", nargs="+", default=[], metavar="NAME", help="a curve for each")
    add("--petsc", action="store_true", help="add a curve for SNES vinewtonrsls with multigrid")
    add("--partition", nargs="+", metavar="PATH", help="one, or one for each number of ranks")
    add("--arguments", default="", metavar="TEXT", help="a script's, where {size} is its size")
    add("--repeats", type=int, default=3, metavar="N", help="timed runs of each (default: 3)")
    add("--folder", type=Path, metavar="DIR", help="default: results/scaling; for templates, .")
    add("--submit", action="store_true", help="hand the study to sbatch")
    sizes = command.add_argument_group("sizes", "A curve for each. For weak, they are on one rank.")
    add = sizes.add_mutually_exclusive_group().add_argument
    add("--cells", type=int, nargs="+", metavar="N", help="of a named square (default: 960)")
    add("--refine", type=int, nargs="+", metavar="K", help="of a mesh")
    add("--size", type=int, nargs="+", metavar="N", help="of a script")
    sizes.add_argument(
        "--dimension",
        type=int,
        metavar="D",
        help="for weak: the mesh's (default: 2), or the power of --size that is work (default: 1)",
    )
    group = command.add_argument_group("solver options, as for solve")
    for name, placeholder, text in _study_flags():
        group.add_argument(f"--{name}", metavar=placeholder, help=text)


def _study_flags() -> list[tuple[str, str, str]]:
    return [flag for flags in _SOLVER_FLAGS.values() for flag in flags if flag[0] != "method"]


def study_options(arguments: argparse.Namespace) -> dict[str, str]:
    """Pick out the solver options that were given for all runs of a scaling study."""
    names = [name.replace("-", "_") for name, _, _ in _study_flags()]
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def parser() -> argparse.ArgumentParser:
    """Build the parser."""
    top = _Parser(
        prog="ddadagrad",
        description="Bound-constrained minimisation by recursive AdaGrad, alone or under mpiexec.",
    )
    top.add_argument("--version", action="version", version=f"ddadagrad {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="solve an obstacle or contact problem",
        epilog="Exit codes: 0 converged, 1 not converged, 2 bad input, 3 paused at a checkpoint.",
    )
    _add_problem(solve)
    solve.add_argument(
        "--partition", metavar="PATH", help="a folder of pieces, or a partition in gpmetis format"
    )
    for title, flags in _SOLVER_FLAGS.items():
        group = solve.add_argument_group(title)
        for name, placeholder, text in flags:
            group.add_argument(f"--{name}", metavar=placeholder, help=text)
    _add_results(
        solve, "the solution, as .vtu, .pvtu (a piece from each rank), .pvd, .xdmf or .npz"
    )

    info = commands.add_parser("info", help="show a mesh's cells, extent, bodies and names")
    info.add_argument("mesh", help="a mesh file, a deck, or a problem file that names one")
    info.add_argument("--tags", metavar="ARRAY", help="the integer array whose values are names")
    info.add_argument("--name", metavar="MESH", help="the mesh, in a MED file that holds several")
    info.add_argument("--json", action="store_true", help="print one JSON object on stdout")

    split = commands.add_parser("partition", help="partition a mesh with METIS, for --partition")
    _add_problem(split)
    split.add_argument("--subdomains", metavar="M", required=True, help="the number of parts")
    split.add_argument("--output", metavar="FILE", help="default: PROBLEM.part.M, in this folder")
    split.add_argument("--pieces", metavar="DIR", help="write the mesh there, a file a part")
    split.add_argument("--overlap", metavar="K", help="the most that runs on the pieces may have")
    split.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    _add_training(commands.add_parser("train", help="train one of the paper's two networks"))
    scaling = commands.add_parser(
        "scaling",
        help="time a problem or a script on several numbers of ranks",
        epilog="Finished runs are kept, so the same command resumes. "
        "Exit codes: 0 done, 1 a run failed, 2 bad input.",
    )
    _add_scaling(scaling)
    plot = commands.add_parser("plot", help="draw a saved result")
    plot.add_argument("result", help="an .npz from 'solve --output'")
    plot.add_argument("--history", metavar="FILE", help="a file from 'solve --history'")
    plot.add_argument("--output", metavar="FILE", help="default: the result's name, with .png")
    doctor = commands.add_parser("doctor", help="check MPI, the launcher, threads and extras")
    doctor.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    return top


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Pick out the flags that are solver options."""
    names = [name.replace("-", "_") for flags in _SOLVER_FLAGS.values() for name, _, _ in flags]
    return {name: getattr(arguments, name) for name in (*names, *CHECKPOINT_OPTIONS)}
