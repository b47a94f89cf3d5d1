"""What a reader set aside, assumed or found missing."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ...core.notices import Notice, alert, remark, to_json, warn

READ_CORPUS = "bcvomics.text.read_corpus"


class Notes:
    """Notices for the summary. Those that may need action are also issued as warnings."""

    def __init__(self) -> None:
        self.guessed_encoding = False
        self.samples_in_columns = False
        self.notices: list[Notice] = []

    def add(self, kind: str, text: str, *, concerns: Iterable[Any] = ()) -> None:
        """Record a fact."""
        self.notices.append(remark(kind, text, concerns=concerns))

    def warn(self, kind: str, text: str, *, concerns: Iterable[Any] = ()) -> None:
        """Record a fact that the user should check."""
        self.notices.append(alert(kind, text, concerns=concerns))

    def publish(self, name: str) -> dict[str, str]:
        """Issue the warnings, and return the notes as text and as data. A failed read never gets this far."""
        for notice in self.notices:
            if notice.urgent:
                warn(replace(notice, text=f"{name}: {notice.text}"))
        return {"notes": " ".join(notice.text for notice in self.notices), "notices": to_json(self.notices)}
