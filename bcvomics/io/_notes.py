"""What a reader set aside, assumed or found missing."""

from ..core.notices import warn


class Notes:
    """Sentences for the summary. Those that may need action are also issued as warnings."""

    def __init__(self) -> None:
        self.guessed_encoding = False
        self._sentences: list[str] = []
        self._urgent: list[str] = []

    def add(self, sentence: str) -> None:
        """Record a fact."""
        self._sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a fact that the user should check."""
        self._sentences.append(sentence)
        self._urgent.append(sentence)

    def publish(self, name: str) -> str:
        """Issue the warnings and return every note. It comes last, so that a failed read gives only its error."""
        for sentence in self._urgent:
            warn(f"{name}: {sentence}")
        return " ".join(self._sentences)


def count(number: int, noun: str) -> str:
    """A number with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
