"""What a reader set aside, assumed or found missing."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ...core.notices import Notice, alert, remark, to_json, warn
from ...core.wording import either, say

READ_CORPUS = either("bcvomics.text.read_corpus", "bcvomics topics")


class Notes:
    """Notices for the summary. Those that may need action are also issued as warnings."""

    def __init__(self) -> None:
        self.guessed_encoding = False
        self.samples_in_columns = False
        self.notices: list[Notice] = []

    def add(self, kind: str, *pieces: str, concerns: Iterable[Any] = ()) -> None:
        """Record a fact."""
        self.notices.append(remark(kind, *pieces, concerns=concerns))

    def warn(self, kind: str, *pieces: str, concerns: Iterable[Any] = ()) -> None:
        """Record a fact that the user should check."""
        self.notices.append(alert(kind, *pieces, concerns=concerns))

    def publish(self, name: str) -> dict[str, str]:
        """Issue the warnings, and return the notes as text and as data. A failed read never gets this far."""
        for notice in self.notices:
            if notice.urgent:
                warn(replace(notice, text=say(f"{name}: ", notice.text)))
        return {"notes": " ".join(notice.text for notice in self.notices), "notices": to_json(self.notices)}
