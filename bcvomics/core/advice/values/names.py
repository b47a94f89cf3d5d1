"""What the names of columns or rows say about them."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

_NEVER_DATA = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|N_(unmapped|multimapping|noFeature)"
    r"|N_ambiguous|fov|cell_ID|Duration .in seconds."
)
_P_VALUE = re.compile(r"(?<![a-z])([pq][ ._-]?val(ue)?s?|padj|fdr|detection)(?![a-z])", re.IGNORECASE)
_ABOUT_THE_ROW = re.compile(
    r"(?<![a-z])(age|sex|gender|education|edu|income|ethnicity|race|country|duration|seconds|minutes|elapsed|time"
    r"|timestamp|length|fov|random|rand|serial|year|latitude|longitude|zip|batch|wave|condition|group)(?![a-z])"
)
_GENE_SYMBOL = re.compile(r"[A-Z][A-Z\d.-]+|[A-Za-z][a-z-]*\d[a-z\d]*|mt-.*")
_FEWEST_IN_A_SERIES = 3


def in_a_series(names: Sequence[str]) -> np.ndarray:
    """Whether each name is one of several that differ only in their numbers, as Q1, Q2 and Q3 do."""
    stems = [re.sub(r"\d+", "#", name) for name in names]
    sizes = Counter(stems)
    return np.array(["#" in stem and sizes[stem] >= _FEWEST_IN_A_SERIES for stem in stems])


def never_data(names: Sequence[str]) -> np.ndarray:
    """Whether each name is one that tools give to their bookkeeping alone."""
    return np.array([_NEVER_DATA.fullmatch(name) is not None for name in names])


def p_values(names: Sequence[str]) -> np.ndarray:
    """Whether each name speaks of a p-value."""
    return np.array([_P_VALUE.search(name) is not None for name in names])


def background(names: Sequence[str]) -> np.ndarray:
    """Whether each name is a few words, one of which tells of the respondent, the sample or the recording."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in names)
    return np.array([len(name) <= 30 and _ABOUT_THE_ROW.search(name) is not None for name in spaced])


def could_be_a_gene(name: str) -> bool:
    """Whether a name is spelled as gene symbols are."""
    return _GENE_SYMBOL.fullmatch(name) is not None
