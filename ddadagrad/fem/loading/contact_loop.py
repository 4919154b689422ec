"""Contact is linearised around a displacement, so an increment is solved until that has settled."""

from dataclasses import replace

from ddadagrad.arrays import Vector
from ddadagrad.core.result import Result
from ddadagrad.fem.loading.increment import IncrementSolver

# Contact that settles at all does so in a few renewals, so this many mean that it does not.
_MOST_RENEWALS = 25
_UNSETTLED = "The contact geometry does not settle: add [steps], or raise their count."


def solve_until_contact_holds(solver: IncrementSolver) -> tuple[Result, Vector]:
    """Solve one increment, and return the last result and its displacement."""
    source, history = solver.timed.source, solver.history
    while True:
        result, u = solver.solve(), solver.timed.displacement()
        constraints = source.finest.constraints
        if not (result.converged and constraints) or constraints.are_satisfied(u):
            return result, u
        history.latest, history.renewals = u, history.renewals + 1
        if history.renewals >= _MOST_RENEWALS:
            break
    with source.team.together():
        violated = constraints.violated(u)
        if len(violated) and not solver.may_cut_back:
            raise constraints.refusal(violated[0])
    return replace(result, status="stalled", remarks=(_UNSETTLED,)), u
