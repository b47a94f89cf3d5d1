"""What the user may say about a plain table."""

from collections.abc import Sequence
from dataclasses import dataclass

from .words import Levels


@dataclass(frozen=True)
class TableOptions:
    """The options of `read` that concern plain tables."""

    pivot: Sequence[str] | None = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    row_names: bool | str | None = None
    annotations: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    levels: Levels | None = None
    missing: Sequence[float | str] | None = None
    categorical: Sequence[str] | None = None

    @property
    def missing_words(self) -> list[str]:
        """The missing codes that are text."""
        return [code for code in self.missing or () if isinstance(code, str)]

    @property
    def missing_numbers(self) -> list[float]:
        """The missing codes that are numbers."""
        return [code for code in self.missing or () if not isinstance(code, str)]
