"""The one place that says which algorithm runs: options resolve into a method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ddadagrad.errors import InputError
from ddadagrad.methods.method import Method
from ddadagrad.methods.multigrid import CoupledMultigrid, Multigrid
from ddadagrad.methods.options import Options
from ddadagrad.methods.paper import Paper
from ddadagrad.methods.quasi_newton import QuasiNewton
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.training import Training

# The method for each value of the option `step`. Multigrid may later turn into `Direct`.
METHODS: dict[str, type[Method]] = {
    "chebyshev": Multigrid,
    "cauchy": Paper,
    "quasi-newton": QuasiNewton,
    "rate": Training,
}

# The `paper` preset. The `tuned` preset is the defaults of `Settings`.
_PAPER = {
    "kappa_s": 1.0,
    "kappa_1st": 0.95,
    "kappa_gs": 1e-3,
    "step": "cauchy",
    "memory": 0,
    "nested": False,
    "coarse_model": "tau",
    "truncation": False,
    "smoothing_steps": 3,
    "local_steps": 10,
    "taylor_steps": 1,
}
# The paper's footnote allows a smaller κ_1st with subdomains; 0.95 voids most coarse calls.
_PAPER_HYBRID = {"kappa_1st": 0.01, "levels": 2, "coarsening": 8, "coarsest_steps": 10}
# A solid's coarse levels capture less of the error than a scalar's, so it is smoothed more.
_ELASTIC_SMOOTHING = {"smoothing_steps": 4, "local_steps": 4, "coarse_steps": 6}
# Under noise that does not decay, a tolerance may never be met, so this many cycles end the run.
_CYCLES_IN_NOISE = 1000


def resolve(
    options: Options,
    *,
    block: int = 1,
    planar: bool = False,
    coupled: bool = False,
    noise: float = 0.0,
    defaults: Mapping[str, Any] | None = None,
) -> Method:
    """Return the method that the options ask for.

    An option that is not given comes from the problem's `defaults`, or else from the method's, or
    else from the preset. `block` counts the unknowns of a node, `planar` is for a mesh in two
    dimensions, `coupled` is for bodies in contact, and `noise` is the size of any error that the
    gradient has by itself.
    """
    given = {**(defaults or {}), **options.values}
    chosen = Settings(**given)
    filled = _preset(chosen, block, planar)
    if given.get("truncation") and "coarse_model" not in given:
        filled["coarse_model"] = "galerkin"
    kind, noisy = METHODS[(filled | given).get("step", Settings.step)], bool(chosen.noise or noise)
    filled |= kind.defaults(chosen, noisy=noisy)
    if noisy and not chosen.noise_decay and chosen.error_tol is None:
        filled["max_cycles"] = _CYCLES_IN_NOISE
    elif chosen.error_tol is not None and (noisy or kind is QuasiNewton):
        filled["max_cycles"] = Settings.max_cycles
    settings = Settings(**(filled | given))
    _check_together(settings)
    method = kind(settings, noise)
    asks_for_subdomains = (
        given.keys() & {"overlap", "schwarz"} or settings.factorise == "subdomains"
    )
    if coupled and kind is Multigrid and method.linearises_cycles and not asks_for_subdomains:
        return CoupledMultigrid(replace(settings, overlap=0), noise)
    return method


def _preset(chosen: Settings, block: int, planar: bool) -> dict[str, Any]:
    if chosen.preset == "paper":
        hybrid = _PAPER_HYBRID if chosen.method == "ml-dd" else {}
        return {**_PAPER, **hybrid, "restriction": "scaled" if planar else "average"}
    smoothing = _ELASTIC_SMOOTHING if block > 1 else {}
    return {**smoothing, "truncation": chosen.coarse_model == "galerkin"}


def _check_together(settings: Settings) -> None:
    if (settings.resume or settings.checkpoint_every) and not settings.checkpoint:
        raise InputError("resume and checkpoint_every need checkpoint, the name of a folder")
    if settings.coarsening.bit_count() != 1:
        raise InputError(f"coarsening must be a power of two, not {settings.coarsening}")
    if settings.truncation and settings.coarse_model != "galerkin":
        raise InputError("truncation needs coarse_model = 'galerkin'")
