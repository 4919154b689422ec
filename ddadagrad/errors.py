"""The one exception that stands for a user's mistake."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. Under MPI, every rank raises it with the same message."""


def unknown_name(what: str, name: object, valid: Iterable[object]) -> InputError:
    """Build the error for a name that is not among the valid ones."""
    choices = ", ".join(str(choice) for choice in valid) or "there are none"
    return InputError(f"unknown {what} {name!r} (valid: {choices})")
