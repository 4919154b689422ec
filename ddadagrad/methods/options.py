"""The options that a caller gave, before any default fills in the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ddadagrad.errors import unknown_name
from ddadagrad.methods.settings import OPTION_NAMES, Settings, checked

TOLERANCES = "tol", "rtol", "error_tol"


@dataclass(frozen=True)
class Options:
    """Some options, each checked. `resolve` turns them into a method."""

    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Options":
        """Check each option. None means not given."""
        if unknown := [name for name in given if name not in OPTION_NAMES]:
            raise unknown_name("option", unknown[0], OPTION_NAMES)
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
        if self.values.keys() & set(TOLERANCES):  # else another of its own could end the run
            problems = problems.without(*TOLERANCES)
        return Options({**problems.values, **self.values})
