"""The options that a caller gave, and the two presets that fill in the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ddadagrad.errors import InputError, unknown_name
from ddadagrad.methods.settings import OPTION_NAMES, Settings, checked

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
_ELASTIC_SMOOTHING = {"smoothing_steps": 4, "local_steps": 4, "coarse_steps": 6}


@dataclass(frozen=True)
class Options:
    """Some options, each checked. `resolve` turns them into the settings of a run."""

    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Options":
        """Check each option. None means not given."""
        for name in given.keys() - OPTION_NAMES:
            raise unknown_name("option", name, OPTION_NAMES)
        return cls({name: checked(name, each) for name, each in given.items() if each is not None})

    @property
    def preset(self) -> str:
        """The preset, on which a problem's defaults may depend."""
        return self.values.get("preset", Settings.preset)

    @property
    def method(self) -> str:
        """The method, likewise."""
        return self.values.get("method", Settings.method)

    def without(self, *names: str) -> "Options":
        """Drop some options."""
        return Options({name: each for name, each in self.values.items() if name not in names})

    def over(self, problems: "Options") -> "Options":
        """Override a problem's own options."""
        if self.values.keys() & {"tol", "rtol"}:  # else its other tolerance could end the run
            problems = problems.without("tol", "rtol")
        return Options({**problems.values, **self.values})


def quasi_newton(unknowns: int) -> dict[str, Any]:
    """Return the defaults for a problem of which only the gradient is known."""
    pairs = 10 if unknowns > 10_000 else 30
    return {"method": "adagb2", "step": "quasi-newton", "memory": pairs, "kappa_s": 1e12}


def resolve(
    options: Options,
    *,
    block: int = 1,
    planar: bool = False,
    noise: float = 0.0,
    defaults: Mapping[str, Any] | None = None,
) -> Settings:
    """Take all options that are not given from the problem's defaults or the preset.

    `noise` is the size of any error that the gradient has by itself.
    """
    given = {**(defaults or {}), **options.values}
    chosen = Settings(**given)
    preset: dict[str, Any] = {}
    if chosen.preset == "paper":
        preset |= _PAPER | (_PAPER_HYBRID if chosen.method == "ml-dd" else {})
        preset["restriction"] = "scaled" if planar else "average"
    else:
        preset |= _ELASTIC_SMOOTHING if block > 1 else {}
        preset |= {"max_cycles": 1000} if chosen.multilevel and chosen.scaled else {}
        preset["truncation"] = chosen.coarse_model == "galerkin"
    if given.get("truncation") and "coarse_model" not in given:
        preset["coarse_model"] = "galerkin"
    if chosen.step == "quasi-newton":
        preset |= quasi_newton(0) | {"max_cycles": 20_000}
    elif chosen.noise or noise:
        # Differences of noisy gradients mislead, so the weights alone control the step.
        preset |= {"guard": False, "memory": 0}
    if (chosen.noise or noise) and not chosen.noise_decay:
        preset["max_cycles"] = 1000
    settings = Settings(**(preset | given))
    if (settings.resume or settings.checkpoint_every) and not settings.checkpoint:
        raise InputError("resume and checkpoint_every need checkpoint, the name of a folder")
    if settings.coarsening & (settings.coarsening - 1):
        raise InputError(f"coarsening must be a power of two, not {settings.coarsening}")
    if settings.truncation and settings.coarse_model != "galerkin":
        raise InputError("truncation needs coarse_model = 'galerkin'")
    if settings.step == "quasi-newton" and (settings.method != "adagb2" or not settings.memory):
        raise InputError("step = 'quasi-newton' needs method = 'adagb2' and a memory of at least 1")
    return settings
