"""Contact is linearised around a displacement, so an increment is solved until that has settled.

The solution is then inspected. A fault is mended by another solve if that can be done, and is
otherwise a failure that names its place.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.result import Result
from ddadagrad.fem.contact.inspection import Fault, Findings
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.forces import drive_forces, inspected_solution, pushes_of
from ddadagrad.fem.loading.history import LoadHistory
from ddadagrad.fem.loading.increment import IncrementSolver
from ddadagrad.fem.loading.mixing import Mixing
from ddadagrad.mesh.partners import PartnersMissingError
from ddadagrad.solver.run import OUTDATED

# Contact that settles at all does so in a few renewals, so this many mean that it does not. The
# search for a drive's travel takes some more.
_MOST_RENEWALS, _MOST_WITH_DRIVES = 25, 60
# So often in an increment, surfaces are paired again because of a fault.
_MOST_REPAIRS = 2
_UNSETTLED = (
    "The places of contact do not settle. A body may be free to slide or to roll, or may snap "
    "through: hold it, or drive it by a displacement."
)
_UNBALANCED = (
    "No travel was found at which an obstacle carries its force, or a bolt its preload. See that "
    "something holds the body against that force, and that it does not buckle."
)
# The faults that make a solution wrong, each with what it says and what may help.
_FAILURES = {
    "penetration": (
        "the surfaces are {size:.3g} inside each other",
        "Refine the mesh there, and see that supports do not force them together.",
    ),
    "passage": (
        "one surface has passed through the other",
        "Make the loads depend on t, and add [steps] or raise their count.",
    ),
    "gap": ("a force acts across a gap of {size:.3g}", "Refine the mesh there."),
    "tension": ("the contact pulls with a force of {size:.3g}", "Refine the mesh there."),
}


class Outcome(NamedTuple):
    """An increment's last result, its displacement, and what the inspection found, if it ran."""

    result: Result
    displacement: Vector
    findings: Findings | None = None


def place_of(fault: Fault) -> str:
    """Word a fault's place, in the deformed position."""
    return f"({', '.join(f'{t:.5g}' for t in fault.place)})"


def solve_until_contact_holds(solver: IncrementSolver) -> Outcome:
    """Solve one increment."""
    source, history = solver.timed.source, solver.history
    layout = source.grids[0].layout
    while True:
        result, u = solver.solve(), solver.timed.displacement()
        constraints = source.finest.constraints
        if result.status == "unbounded" and source.may_lack_partners:
            raise PartnersMissingError(math.inf)  # what would stop the body may be anywhere
        if source.margin and result.status in ("converged", "stalled", OUTDATED):
            source.require_margin(u)
        if not result.converged and result.status != OUTDATED:
            return Outcome(result, u)
        if constraints and constraints.bodies and not source.finest.linear:
            history.pushes = pushes_of(constraints, solver.timed.hierarchy.top)
        is_balanced = not result.converged or _balance_drives(solver, result)
        if not is_balanced:
            history.mixing, u = Mixing(), _start_for_new_travels(solver, u)
        elif not constraints or (result.converged and constraints.are_satisfied(u)):
            begun = history.displacements(len(u)).begun
            findings = inspected_solution(source, solver.timed.hierarchy.top, begun)
            if findings and findings.faults and source.may_lack_partners and not source.margin:
                raise PartnersMissingError(source.margin)  # the pairing was not as foreseen
            if not (findings and _mend(findings, history)):
                return Outcome(_judged(result, findings, source), u, findings)
            history.mixing = Mixing()
        elif constraints.bodies and constraints.bodies.follows:
            u = history.mixing.next_point(constraints.bodies.paired_at, u, layout)
            history.is_stiffened |= history.mixing.is_slow(layout)
        history.latest, history.renewals = u, history.renewals + 1
        if history.renewals >= (_MOST_WITH_DRIVES if history.drives else _MOST_RENEWALS):
            break
    assert constraints is not None
    with source.team.together():
        violated = constraints.violated(u)
        if len(violated) and not solver.may_cut_back:
            raise constraints.refusal(violated[0])
    failure = replace(
        result, status="contact_failed", remarks=(_UNSETTLED if is_balanced else _UNBALANCED,)
    )
    return Outcome(failure, solver.timed.displacement())


def _balance_drives(solver: IncrementSolver, result: Result) -> bool:
    """Say whether all drives carry their forces. If not, choose their next travels."""
    drives, source = solver.history.drives, solver.timed.source
    if drives is None:
        return True
    posed = source.finest
    assert posed.constraints is not None
    forces = drive_forces(posed, solver.timed.hierarchy.top)
    if drives.are_balanced(source.problem, forces, result.error_estimate):
        drives.accept(forces)
        return True
    drives.correct(source.problem, forces, posed.constraints.extent, finite=not posed.linear)
    return False


def _start_for_new_travels(solver: IncrementSolver, u: Vector) -> Vector:
    """If bolts are the only load, and close no gaps, all grows with their shortening."""
    history, source = solver.history, solver.timed.source
    drives, is_first = history.drives, history.reached == history.renewals == 0
    assert drives is not None
    if not (is_first and source.finest.linear) or source.problem.obstacles:
        return u
    before = np.nan_to_num(drives.last_travels)
    return u * (drives.travels @ before) / (before @ before) if before.any() else u


def _mend(findings: Findings, history: LoadHistory) -> bool:
    """Change how the next solve is paired, and say whether anything was left to try."""
    faults = findings.faults
    inside = faults.get("penetration") or faults.get("unopposed") or faults.get("edge")
    # A tip or a small radius on the master passes between the slave's nodes, so it is made the
    # slave. If that turns out worse, the sides change back for good.
    for pair, depth in list(history.trial_swaps.items()):
        del history.trial_swaps[pair]
        if findings.penetration > depth:
            history.swaps[pair] = 2
            return True
    # After a passage, the pairing was at fault, so it gets another chance first.
    may_swap = history.repairs or "passage" not in faults
    if may_swap and inside and inside.on_master and inside.pair not in history.swaps:
        history.swaps[inside.pair], history.trial_swaps[inside.pair] = 1, findings.penetration
        return True
    if faults.keys() & {*_FAILURES, "unopposed"} and history.repairs < _MOST_REPAIRS:
        history.repairs += 1
        return True
    return False


def _judged(result: Result, findings: Findings | None, source: MeshDiscretisation) -> Result:
    """Turn a success into a failure if a fault makes it wrong."""
    for kind, (what, advice) in _FAILURES.items():
        if findings and (fault := findings.faults.get(kind)):
            pair = source.problem.contacts[fault.pair]
            remark = f"{pair.description}: at {place_of(fault)}, {what.format(size=fault.size)}."
            return replace(result, status="contact_failed", remarks=(remark, advice))
    return result
