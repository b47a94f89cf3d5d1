"""Find the columns or rows that the user names, exactly or by pattern."""

import re
from collections.abc import Sequence


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """The positions of a name or, if nothing has that name, of a pattern: * is any text and ? any one character."""
    if exact := [j for j, name in enumerate(names) if name == pattern]:
        return exact
    wildcards = {"*": ".*", "?": "."}
    regex = re.compile("".join(wildcards.get(each) or re.escape(each) for each in pattern), re.DOTALL)
    return [j for j, name in enumerate(names) if regex.fullmatch(name)]
