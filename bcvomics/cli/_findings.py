"""What a command has to show beyond the rank."""

from typing import Any, NamedTuple

import pandas as pd


class Findings(NamedTuple):
    """Lines to print, entries for the JSON, and the table for each CSV argument."""

    lines: list[str]
    json: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    def plus(self, other: "Findings") -> "Findings":
        """Both together."""
        return Findings(self.lines + other.lines, self.json | other.json, self.tables | other.tables)
