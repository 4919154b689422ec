"""Run CalculiX's own test decks, and compare the displacements with CalculiX's.

The decks come with Debian's calculix-ccx-test, and `ccx` with calculix-ccx. Each deck must be
refused by name, or agree with CalculiX, which is rerun with full integration. Where one differs by
more, CalculiX is run again without the difference of model that is thought to be the cause.
"""

import argparse
import gzip
import re
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

sys.path.append(str(Path(__file__).parent / "measure"))

from studies import table

import numpy as np
from peers.calculix import ran_ccx

import ddadagrad
from ddadagrad.forms.form import Form, form_of
from ddadagrad.forms.tabulated import tabulated
from ddadagrad.forms.unrolled import unrolled
from ddadagrad.io.meshes.deck_syntax import Card, cards_of, real_in
from ddadagrad.mesh.cells import KINDS

INSTALLED = Path("/usr/share/doc/calculix-ccx-test/examples/test")
# The largest difference of a displacement, over the largest displacement.
_ALLOWED, _ALLOWED_WITH_CONTACT = 1e-3, 2e-2
_OUTPUT = re.compile(r"(NODE|EL|CONTACT|SECTION|FACE)(PRINT|FILE)|\w*OUTPUT")


class Verdict(NamedTuple):
    """One of "refused", "agrees", "explained" and "WRONG", with the reasons or the figures."""

    outcome: str
    details: str


def _scaled(card: Card, column: int, factor: float) -> Card:
    rows = card.rows(column + 1)
    for row in rows:
        row[column] = f"{factor * real_in(row[column]):.12e}"
    return replace(card, data="".join("\n" + ",".join(row) for row in rows))


def _with_stiff_contact(card: Card) -> Card:
    """Take the penalty 1,000 times as high."""
    is_penalty = card.value("PRESSURE-OVERCLOSURE") == "LINEAR"
    return _scaled(card, 0, 1e3) if is_penalty else card


def _as_mortar(card: Card) -> Card:
    if card.keyword != "CONTACTPAIR":
        return card
    kept = {name: value for name, value in card.parameters.items() if name != "SMALLSLIDING"}
    return replace(card, parameters=kept | {"TYPE": "MORTAR"})


def _as_plane_strain(card: Card) -> Card:
    """Plane stress is exactly plane strain with other elastic constants, which needs no bricks."""
    if card.keyword == "ELEMENT":
        return replace(card, parameters=card.parameters | {"TYPE": "CPE" + card.value("TYPE")[3:]})
    if card.keyword != "ELASTIC":
        return card
    young, ratio = map(real_in, card.rows(2)[0][:2])
    return replace(
        card, data=f"\n{young * (1 + 2 * ratio) / (1 + ratio) ** 2:.12e},{ratio / (1 + ratio):.12e}"
    )


@contextmanager
def _fewer_points() -> Iterator[None]:
    """Integrate our triangles as CalculiX does."""

    def rule(form: Form) -> tuple[np.ndarray, np.ndarray]:
        return KINDS[form.kind].quadrature(2 if KINDS[form.kind].middles else 1)

    def forget_kernels() -> None:
        for cached in form_of, tabulated, unrolled:
            cached.cache_clear()

    forget_kernels()
    with mock.patch.object(Form, "quadrature", property(rule)):
        yield
    forget_kernels()


class _Remedy(NamedTuple):
    """What takes a difference of model out of CalculiX's deck, or out of our run."""

    words: str
    change: Callable[[Card], Card] = lambda card: card
    around_ours: Callable[[], AbstractContextManager] = nullcontext


# By the words of the note that names the difference.
_REMEDIES = {
    "no penalty": _Remedy("with 1,000 times the penalty", _with_stiff_contact),
    "plane stress": _Remedy("as the equivalent plane strain", _as_plane_strain),
    "quadrature points": _Remedy("when we take as few points", around_ours=_fewer_points),
}


def _rerun(cards: list[Card], numbers: list[int], job: Path) -> np.ndarray | None:
    """Return CalculiX's last displacements at some nodes, with NaN where it prints none."""
    lines, is_listed = [], False
    has_contact = any(card.keyword == "CONTACTPAIR" for card in cards)
    for card in cards:
        if card.keyword == "STEP" and not is_listed:
            lines, is_listed = [*lines, "*NSET,NSET=COMPARED", *map(str, numbers)], True
        if card.keyword == "ENDSTEP":
            lines += ["*NODE PRINT,NSET=COMPARED", "U"]
            # Its default leaves 0.5% of the forces, which is more than we compare to.
            lines += [] if has_contact else ["*CONTROLS,PARAMETERS=FIELD", "1.e-6,1.e-6"]
        if not _OUTPUT.fullmatch(card.keyword):
            given = dict(card.parameters)
            if card.keyword == "ELEMENT":
                given["TYPE"] = card.value("TYPE").removesuffix("R")
            words = [f"{name}={value}" if value else name for name, value in given.items()]
            lines += [
                ",".join([f"*{card.written}", *words]),
                *filter(str.strip, card.data.split("\n")),
            ]
    job.with_suffix(".inp").write_text("\n".join([*lines, ""]))
    if not ran_ccx(job, 1800) or "Job finished" not in job.with_suffix(".log").read_text():
        return None
    block = job.with_suffix(".dat").read_text().rpartition("displacements")[2].splitlines()[1:]
    printed = {int(row[0]): row[1:4] for line in block if (row := line.split())}
    return np.array([printed.get(number, [np.nan] * 3) for number in numbers], float)


def _difference(ours: dict[str, np.ndarray], theirs: np.ndarray | None) -> float:
    if theirs is None:
        return np.inf
    # A cut adds nodes after the file's own. A node in no element has no subdomain.
    u, is_used = ours["solution"][: len(theirs)], ours["subdomain"][: len(theirs)] >= 0
    theirs = theirs[is_used, : u.shape[1]]
    if not (theirs.any() or u.any()):
        return 0.0
    return float(
        np.linalg.norm(u[is_used] - theirs, axis=1).max() / np.linalg.norm(theirs, axis=1).max()
    )


def judged(path: Path) -> Verdict:
    """Run a deck, which must be in a folder that CalculiX may write to."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ddadagrad.solve(path)
    except ddadagrad.InputError as error:
        reasons = str(error).splitlines()
        return Verdict("refused", "; ".join(map(str.strip, reasons[1:] or reasons)))
    if not result.converged:
        return Verdict("WRONG", result.message)
    cards, notes = list(cards_of(path.read_bytes(), path)), " ".join(str(w.message) for w in caught)
    numbers = [int(row[0]) for card in cards if card.keyword == "NODE" for row in card.rows(1)]
    has_pairs = any(card.keyword in ("CONTACTPAIR", "TIE") for card in cards)
    allowed, job = _ALLOWED_WITH_CONTACT if has_pairs else _ALLOWED, path.with_name("rerun")
    ours = result.gather()
    difference = _difference(ours, _rerun(cards, numbers, job))
    if difference <= allowed:
        return Verdict("agrees", f"{difference:.1e}")
    details = f"{difference:.1e}"
    for words, remedy in _REMEDIES.items():
        if words in notes:
            cards = list(map(remedy.change, cards))
            with remedy.around_ours(), warnings.catch_warnings(action="ignore"):
                ours = ddadagrad.solve(path).gather()
            difference = _difference(ours, _rerun(cards, numbers, job))
            details += f", and {difference:.1e} {remedy.words}"
            if difference <= allowed:
                return Verdict("explained", details)
    if "no penalty" in notes:
        # Where contact is a face or two wide, each method has an error of its own.
        penalty, mortar = (
            _rerun(each, numbers, job) for each in (cards, [*map(_as_mortar, cards)])
        )
        spread = np.inf if penalty is None else _difference(ours | {"solution": penalty}, mortar)
        if difference < 1.5 * spread < np.inf:
            return Verdict(
                "explained", f"{details}; its own mortar contact differs by {spread:.1e}"
            )
    return Verdict("WRONG", details)


def unpacked(source: Path, folder: Path) -> Path:
    """Copy a deck, which Debian may have compressed."""
    content = source.read_bytes()
    path = folder / source.name.removesuffix(".gz")
    path.write_bytes(gzip.decompress(content) if source.suffix == ".gz" else content)
    return path


def main() -> None:
    """Print a line for each deck, and the counts. Exit with 1 if any is wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="these decks alone, such as beam20p")
    parser.add_argument("--folder", type=Path, default=INSTALLED, help="where the decks are")
    parser.add_argument("--strict", action="store_true", help="fail unless all agree")
    arguments = parser.parse_args()
    sources = sorted([*arguments.folder.glob("*.inp"), *arguments.folder.glob("*.inp.gz")])
    if not (sources and shutil.which("ccx")):
        parser.error("this needs ccx and its decks: apt install calculix-ccx calculix-ccx-test")
    counts = Counter()
    print(table(["deck", "outcome", "difference, or what is refused"], []), end="")
    with tempfile.TemporaryDirectory() as scratch:
        # Some decks include others.
        for path in [unpacked(source, Path(scratch)) for source in sources]:
            if path.stem in (arguments.names or [path.stem]):
                verdict = judged(path)
                counts[verdict.outcome] += 1
                print(f"| {path.stem} | {verdict.outcome} | {verdict.details} |", flush=True)
    print("\n" + ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))
    has_failed = set(counts) != {"agrees"} if arguments.strict else "WRONG" in counts
    sys.exit(1 if has_failed else 0)


if __name__ == "__main__":
    main()
