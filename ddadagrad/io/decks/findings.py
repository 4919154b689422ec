"""What stops a deck from running, and where we would run it otherwise than it says."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ddadagrad.errors import InputError
from ddadagrad.io.meshes.deck_syntax import Card


@dataclass
class Findings:
    """Each is listed once, in the order in which it was found."""

    refusals: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)

    def refuse(self, what: str) -> None:
        """Add something that would change the answer, and that we do not apply."""
        if what not in self.refusals:
            self.refusals.append(what)

    def note(self, what: str) -> None:
        """Add something that we do in another way."""
        if what not in self.differences:
            self.differences.append(what)

    @contextmanager
    def reading(self, card: Card) -> Iterator[None]:
        """Turn an error in a card into a refusal, so that the later cards are read too."""
        try:
            yield
        except InputError as error:
            self.refuse(f"*{card.written}: {error}")

    @property
    def notices(self) -> list[str]:
        """The one note on all differences, if there are any."""
        return [f"unlike the deck, {'; '.join(self.differences)}"] if self.differences else []
