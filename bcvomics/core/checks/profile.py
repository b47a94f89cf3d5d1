"""One profile of the values, and the table of checks that read it before any rank is scored."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..notices import Notice, alert, remark, some, use
from ..options import Options, in_the_way, instead
from ..prepare.survey import Labels, Surveyed, names_at
from ..runtime.workers import Workers
from .unlike import FEWEST_COLUMNS, WIDEST_SCALE
from .values import MOST_COLUMNS, Findings, check_values, leave_out

_FEWEST_VARIABLES = 4
# Rows or columns of means, deviations and sample sizes may come with it.
_MOST_OTHERS = 4
# A printed table is rounded, and its two halves not always alike.
_ROUNDING = 0.011
# Cells are a minority of the barcodes, with a few hundred counts or more; the others have what floats in the soup.
_FEWEST_CELLS, _FEWEST_GENES, _LEAST_DEPTH, _MOST_IN_AN_EMPTY = 20, 30, 100, 150
_CELLS_OVER_EMPTY = 15
# Between the two lies a valley, which the totals of genes or of documents lack.
_VALLEY = 0.2
_SEPARATORS = "|;/>"
# The s__ of a species, if there is one.
_RANK = re.compile(r"^(?:\s*[a-z]_+)?")
_NAMES_TRIED, _ROWS_COMPARED = 20, 100
# A parent may have more than its children, if some of it was not classified further, but not less.
_FEWEST_PARENTS = 3
_FEWEST_ITEMS, _MOST_ITEMS = 6, 1000
# Straight-liners matter from this share of the rows on. Where honest answers pile up at one end of the scale, about
# as many people deviate by one answer, or by two.
_MANY, _FEWEST, _BEYOND_NEAR_MISSES = 0.02, 5, 2
# Beyond this share, it is a matrix without noise.
_NEARLY_ALL = 0.9
# Repeated names are people if there are so many, and so many rows share theirs.
_FEWEST_PEOPLE, _SHARE_REPEATED = 5, 0.5
_OF_A_PERSON = re.compile(
    r"(.*[ _.])?(participant|subject|subj|person|patient|respondent|p?id)([ _.]?(id|no|nr))?", re.I
)
_FAR_BELOW_CHANCE = 1e-3

_MANY_ROWS = 50


@dataclass(frozen=True)
class Profile:
    """What the checks need to know of a run's values, each worked out once."""

    data: Surveyed
    options: Options
    labels: Labels

    @property
    def are_terms(self) -> bool:
        """Whether the values count words."""
        return self.labels.are_documents or self.options.aim.rows == "documents"

    @property
    def are_ratings(self) -> bool:
        """Whether most columns are answers on one scale, or the aim takes them for that."""
        return self.findings.are_ratings or self.options.aim.rows == "people"

    @property
    def could_be_answers(self) -> bool:
        """Whether the shape and the range would suit ratings or test scores."""
        found, (m, n) = self.data.found, self.data.source.shape
        is_narrow = found.high.max() - found.low.min() <= WIDEST_SCALE
        return bool(found.whole_numbers and is_narrow and _FEWEST_ITEMS <= n <= min(_MOST_ITEMS, m))

    @property
    def units_matter(self) -> bool:
        """Whether the values are fitted as they are, with no scaling."""
        return not (self.options.aim.fit or self.options.whiten) and self.data.source.transform.intercept is None

    @cached_property
    def findings(self) -> Findings:
        """What a small dense part of the matrix shows."""
        (rows, block), found = self.data.sample, self.data.found
        return check_values(
            block,
            rows,
            found.moments()[1],
            self.labels,
            units_matter=self.units_matter,
            extremes=np.array([found.low, found.high]),
            term_counts=self.are_terms,
        )


def _correlation_matrix(profile: Profile) -> Notice | None:
    """That the matrix is symmetric or triangular, with no entry too large for a covariance."""
    data, labels, (m, n) = profile.data, profile.labels, profile.data.source.shape
    if min(m, n) < _FEWEST_VARIABLES or abs(m - n) > _MOST_OTHERS:
        return None
    for square in _squares(data, labels):
        if kind := _kind_of(square):
            return alert(
                "correlation_matrix",
                f"This is a {kind} matrix of {n:,} variables, not a row for each person or sample. Hold-outs need "
                "those rows, since some are fitted and others predicted, so give the data that it was computed from.",
            )
    return None


def _squares(data: Surveyed, labels: Labels) -> list[np.ndarray]:
    """The parts that could have the same variables both ways: by name, or in a corner."""
    (rows, block), (m, n) = data.sample, data.source.shape
    if len(rows) < m:
        return [blocks.dense(blocks.columns(block, rows))] if m == n else []
    table, side = blocks.dense(block), min(m, n)
    found = [table[:side, :side], table[-side:, -side:]]
    if labels.row_names is not None and labels.column_names is not None:
        down, across = (pd.Index(np.asarray(each, dtype=str)) for each in (labels.row_names, labels.column_names))
        shared = across.intersection(down)
        if down.is_unique and across.is_unique and len(shared) >= max(side - _MOST_OTHERS, _FEWEST_VARIABLES):
            found.append(table[np.ix_(down.get_indexer(shared), across.get_indexer(shared))])
    return found


def _kind_of(square: np.ndarray) -> str | None:
    above = np.triu_indices(len(square), 1)
    upper, lower, diagonal = square[above], square.T[above], square.diagonal()
    halves = [half for half in (upper, lower) if np.nan_to_num(half).any()]
    if not halves:
        return None
    # The diagonal may be blank, or hold reliabilities.
    is_bounded = np.nanmax(np.abs(square)) <= 1 + 1e-9
    scale = 1.0 if is_bounded else np.sqrt(np.abs(diagonal[above[0]] * diagonal[above[1]]))
    if len(halves) == 2 and not np.mean(np.abs(upper - lower) <= _ROUNDING * scale) > 0.95:
        return None
    if np.all(halves[0] == np.rint(halves[0])) and is_bounded:
        return None
    if is_bounded and np.all(np.isnan(diagonal) | (diagonal == 1) | (diagonal > np.nanmean(np.abs(halves[0])))):
        return "correlation" if np.all(np.isnan(diagonal) | (diagonal == 1)) else "correlation or covariance"
    fits = np.all(diagonal > 0) and not np.any(np.abs(halves[0]) > (1 + _ROUNDING) * scale)
    return "covariance" if fits else None


def droplet_alert(totals: np.ndarray, n_columns: int) -> Notice | None:
    """The alert for counts whose rows have these totals, if they fall into cells and far more empty droplets."""
    if len(totals) < 5 * _FEWEST_CELLS or n_columns < _FEWEST_GENES:
        return None
    empty = max(float(np.median(totals)), 1.0)
    if empty > _MOST_IN_AN_EMPTY:
        return None
    ordered = np.sort(totals)
    # Windows from t to 2 t, in steps of a quarter of a doubling.
    starts = empty * 2 ** np.arange(0, np.log2(max(ordered[-1] / empty, 2)), 0.25)
    within = np.searchsorted(ordered, 2 * starts) - np.searchsorted(ordered, starts)
    deep = 1.5 * starts >= max(_LEAST_DEPTH, _CELLS_OVER_EMPTY * empty)
    peak_beyond = np.maximum.accumulate(np.where(deep, within, 0)[::-1])[::-1]
    depth = np.where(peak_beyond >= _FEWEST_CELLS, within / np.maximum(peak_beyond, 1), np.inf)
    if depth.min() > _VALLEY:
        return None
    lowest = np.flatnonzero(depth == depth.min())
    least = int(float(f"{np.sqrt(2) * starts[lowest[len(lowest) // 2]]:.1g}"))
    n_cells = int((totals >= least).sum())
    return alert(
        "empty_droplets",
        f"This looks like an unfiltered droplet matrix: {n_cells:,} of its {len(totals):,} rows have {least:,} counts "
        f"or more, and the median row has {np.median(totals):,.0f}. Use the filtered matrix, or keep those with "
        f"{use(min_counts=least)} in bcv.read, or in scanpy.pp.filter_cells.",
    )


def lineage_alert(rows: Block, column_names: Any, *, then: str = "") -> Notice | None:
    """That some columns' names begin those of others, and their values hold the sum of those."""
    if column_names is None:
        return None
    n = rows.shape[1]
    tried = "".join(names_at(column_names, np.arange(0, n, -(-n // _NAMES_TRIED))))
    if tried.count(mark := max(_SEPARATORS, key=tried.count)) < min(n, _NAMES_TRIED) / 4:
        return None
    names = names_at(column_names, np.arange(n))
    position = {name: at for at, name in enumerate(names)}
    pairs = [(at, position[above]) for at, name in enumerate(names) if (above := name.rpartition(mark)[0]) in position]
    if len(parents := np.unique([parent for _, parent in pairs])) < _FEWEST_PARENTS:
        return None
    table = np.nan_to_num(blocks.dense(rows[:_ROWS_COMPARED]))
    below = (table @ sparse.csr_array((np.ones(len(pairs)), tuple(np.array(pairs).T)), shape=(n, n)))[:, parents]
    if table.min() < 0 or np.mean(table[:, parents] >= (1 - _ROUNDING) * below - 1e-5 * table.max()) < 0.95:
        return None
    totals = [names[at] for at in parents]
    return alert(
        "nested_columns",
        f"{len(totals):,} columns are sums of those below them, as when taxa are listed at every level: "
        f"{some(totals, 3)}. They share those columns' noise, which raises the rank. "
        + (_one_level(names, mark) or leave_out(totals))
        + f"{then}",
        concerns=totals,
    )


def _one_level(names: list[str], mark: str) -> str:
    """The option that keeps the lowest level, if a pattern can name it."""
    depths = np.array([name.count(mark) for name in names])
    ends = [_RANK.findall(name.rpartition(mark)[2])[0] for name in np.array(names)[depths == depths.max()]]
    pattern = f"*{mark}{ends[0]}*" if len(set(ends)) == 1 and ends[0] else mark.join("*" * (depths.max() + 1))
    if sum(re.fullmatch(re.escape(pattern).replace(r"\*", ".*"), name) is not None for name in names) != len(ends):
        return ""
    return f"Keep the lowest level, with {use(columns=[pattern])} in bcv.read."


def straightliners(source: Source) -> np.ndarray:
    """Whether each row has one answer throughout, as it stands or before its reversed items were recoded."""
    if source.shape[1] > _MOST_ITEMS:
        raise ValueError(f"drop_straightliners=True is for answers to up to {_MOST_ITEMS} items. Leave it out.")
    table = blocks.dense(source.whole(Workers()))
    ways = _n_deviating(table)
    chosen = [deviating for deviating in ways if _are_too_many(deviating)] or ways[:1]
    return np.any([deviating == 0 for deviating in chosen], axis=0)


def _n_deviating(table: np.ndarray) -> list[np.ndarray]:
    """How many of each row's answers differ from its usual one; and the same with the likeliest key undone.

    A row with too few answers to tell gets -1.
    """
    enough = np.sum(~np.isnan(table), axis=1) >= min(_FEWEST_ITEMS, table.shape[1])
    answers = table[enough][:, ~np.isnan(table[enough]).all(axis=0)]
    if not answers.size:
        return [np.full(len(table), -1)]
    low, high = np.median(np.nanmin(answers, axis=0)), np.median(np.nanmax(answers, axis=0))
    offsets, keys = answers - (low + high) / 2, [np.ones(answers.shape[1])]
    # Recoding leaves a straight-liner equally far from the middle throughout, on the side that the key says.
    even = offsets[(np.ptp(np.abs(offsets), axis=1) == 0) & (np.ptp(offsets, axis=1) > 0)]
    if high - low > 1 and len(even):
        patterns, times = np.unique(even / even[:, :1], axis=0, return_counts=True)
        keys += [patterns[times.argmax()]] * bool(times.max() >= _FEWEST)
    ways = [np.full(len(table), -1) for _ in keys]
    for deviating, key in zip(ways, keys, strict=True):
        deviating[enough] = np.sum(np.abs(offsets * key - np.nanmedian(offsets * key, axis=1)[:, None]) > 0, axis=1)
    return ways


def _are_too_many(deviating: np.ndarray) -> bool:
    flat, *near_misses = np.bincount(deviating[deviating >= 0], minlength=3)[:3]
    return bool(
        _NEARLY_ALL * len(deviating)
        >= flat
        >= max(_MANY * len(deviating), _FEWEST, _BEYOND_NEAR_MISSES * max(near_misses))
    )


def _straightlining(profile: Profile) -> Notice | None:
    """That more people give one answer throughout than the others' answers make likely."""
    data, labels = profile.data, profile.labels
    if profile.are_terms or not (profile.are_ratings and profile.could_be_answers):
        return None
    if not any(map(_are_too_many, _n_deviating(blocks.dense(data.sample.block)))):
        return None
    rows = np.flatnonzero(straightliners(data.source))
    names = names_at(labels.row_names, rows)
    return alert(
        "straightliners",
        f"{len(rows):,} of the {data.source.shape[0]:,} people ({len(rows) / data.source.shape[0]:.0%}) give one "
        f"answer throughout, counting any reversed items as they were asked: {some(names)}. That can merge scales, or "
        "part the reversed items from the rest. To leave them out, pass drop_straightliners=True to bcv.tl.rank.",
        concerns=names,
    )


def _repeated_people(profile: Profile) -> Iterator[Notice]:
    """The row names repeat, or beside answers a person's number does, and nothing keeps those rows together."""
    source, labels = profile.data.source, profile.labels
    if source.groups is not None:
        return
    identifiers: list[tuple[str | None, np.ndarray]] = []
    if isinstance(names := labels.row_names, pd.Index) and not names.is_unique:
        identifiers.append(((names.name or "obs_names") if labels.groupings else None, pd.factorize(names)[0]))
    if profile.could_be_answers:
        identifiers += [(name, codes) for name, codes in labels.groupings if _OF_A_PERSON.fullmatch(name)]
    for name, codes in identifiers:
        sizes = np.bincount(codes[codes >= 0])
        is_covariate = source.transform.n_effects >= len(sizes)
        if len(sizes) >= _FEWEST_PEOPLE and sizes[sizes > 1].sum() >= _SHARE_REPEATED * len(codes) and not is_covariate:
            what = "names" if name in (None, "obs_names") else f"values of {name!r}"
            each = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
            yield alert(
                "repeated_people",
                f"The rows have only {len(sizes):,} different {what}, with {each} rows each. A person or sample that "
                "is on both sides of a hold-out predicts itself, which raises the rank. To hold out each one's rows "
                f"together, pass {'groups=X.index' if name is None else use(groups=name)}.",
            )
            return


def are_uncorrelated(data: Surveyed) -> bool:
    """Whether the columns correlate far less than independent ones would by chance."""
    m, n = data.source.shape
    if not data.source.in_memory or data.has_missing or n > min(MOST_COLUMNS, m) or data.found.constant.any():
        return False
    gram = data.shifted().reduce(_moments_with_ones, Workers(), "Correlating the columns")
    covariance = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / m
    lengths = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    squares = np.sum((covariance / lengths / lengths[:, None]) ** 2) - n
    return bool(squares < _FAR_BELOW_CHANCE * n * (n - 1) / m)


def _moments_with_ones(start: int, block: Block) -> np.ndarray:
    return blocks.gram(np.column_stack((np.ones(block.shape[0]), blocks.dense(block))))


def _codes_and_unlike_lines(profile: Profile) -> Iterator[Notice]:
    # The leading scores of a PCA are meant to vary far more than the rest.
    for notice in profile.findings.alerts:
        if notice.kind != "unlike_columns" or not are_uncorrelated(profile.data):
            yield notice


def _nested_columns(profile: Profile) -> Iterator[Notice]:
    then = " Shares of a whole are then best compared as log ratios, with bcv.pp.recipe_clr."
    if not profile.are_terms and (
        found := lineage_alert(profile.data.sample.block, profile.labels.column_names, then=then)
    ):
        yield found


def _constant_rows(profile: Profile) -> Iterator[Notice]:
    m, n_empty = profile.data.source.shape[0], profile.data.found.n_empty_rows
    if found := _straightlining(profile):
        yield found
    elif n_empty:
        names = profile.labels.names_of_rows(profile.data.found.rows[1] == 0)
        text = f"{n_empty:,} of {m:,} rows have no nonzero value ({some(names)}). They were kept."
        yield remark("no_variation", text, concerns=names)


def _constant_columns(profile: Profile) -> Iterator[Notice]:
    if (constant := profile.data.found.constant).any():
        text = f"No variation in {profile.labels.columns(constant)}. Nothing was dropped."
        yield remark("no_variation", text, concerns=profile.labels.names(constant))


def _other_aim(profile: Profile) -> Iterator[Notice]:
    """Whoever sets an option of prediction means to predict."""
    options, (m, n), transform = profile.options, profile.data.source.shape, profile.data.source.transform
    if options.aim.fit or options.whiten_given or in_the_way(options, "themes") or transform.intercept is not None:
        return
    if profile.are_terms and transform.covariates is None:
        yield remark("other_aim", 'These are documents. To count their topics, use model="nmf", aim="themes".')
    elif profile.are_ratings and profile.data.found.are_ratings and n < min(m, MOST_COLUMNS):
        call = 'aim="themes"' if options.model_name == "pca" else 'model="pca", aim="themes"'
        yield remark("other_aim", f"These look like answers to a questionnaire. To count its scales, use {call}.")


def _dominant_column_or_row(profile: Profile) -> Iterator[Notice]:
    """A column or row that holds most of the variance, as a deep sample or a high gene may well do."""
    found, labels, options = profile.data.found, profile.labels, profile.options
    if not options.settings.loss.is_quadratic:
        return
    means, spread = found.moments()
    # By the triangle inequality, a row is at least this far from the mean row.
    distances = np.maximum(np.sqrt(found.rows[1]) - np.linalg.norm(means), 0)
    for axis, held, names in (("column", spread, labels.column_names), ("row", distances**2, labels.row_names)):
        if len(held) >= FEWEST_COLUMNS and held.max() > spread.sum() / 2 > 0:
            at, share = int(held.argmax()), held.max() / spread.sum()
            name = at if names is None else str(names[at])
            text = f"The {axis} {name!r} holds {min(share, 1):.0%} of the variance, so it largely decides the rank. "
            if options.model_name == "nmf":
                text += f"To give the others a say, count the sources, with {instead(options, 'sources')}."
            else:
                text += "Taking logs, or putting all on one scale, gives the others a say."
            if axis == "column":
                yield remark("dominant_column", text, concerns=[name])
            elif len(held) >= _MANY_ROWS and (profile.are_ratings or not profile.findings.are_amounts):
                yield alert("dominant_row", f"{text} {leave_out([name], axis)}", concerns=[name])
            else:
                yield remark("dominant_row", text, concerns=[name])
            return


def _raw_counts(profile: Profile) -> Iterator[Notice]:
    data, found = profile.data, profile.data.found
    if profile.options.model_name != "pca" or not found.are_counts or found.high.max() <= 10 or profile.are_ratings:
        return
    what, recipes = "counts", "bcv.pp.recipe_counts, or recipe_microarray"
    if data.has_missing and found.low.min() > 0:
        what, recipes = "intensities", "bcv.pp.recipe_microarray"
    text = (
        f"The values look like raw {what}, whose noise grows with their mean, and PCA then overshoots. For PCA, "
        f"normalise and log them first ({recipes}), or pass whiten=True."
    )
    if data.source.transform.covariates is None:
        sources = instead(profile.options, "sources")
        text += f" To count the tissues, signatures or programs that are mixed in them, use {sources}."
    yield remark("raw_counts", text)


CHECKS = (_codes_and_unlike_lines, _constant_rows, _nested_columns, _repeated_people, _other_aim, _constant_columns)
# These are made only if the values are fitted as they are, and nothing has been found that could be the cause.
CHECKS_OF_UNITS = (_dominant_column_or_row, _raw_counts)


def check(data: Surveyed, options: Options, labels: Labels) -> list[Notice]:
    """What the survey and the sample of rows show."""
    if options.is_resample:
        return []
    profile, found = Profile(data, options, labels), data.found
    if not profile.are_terms:
        droplets = droplet_alert(found.rows[0], data.source.shape[1]) if found.are_counts else None
        # Either is the wrong matrix altogether, so nothing else about it matters.
        if wrong := droplets or _correlation_matrix(profile):
            return [wrong]
    notices = [notice for each in CHECKS for notice in each(profile)]
    if profile.units_matter and not profile.are_terms and not any(notice.urgent for notice in notices):
        notices += [notice for each in CHECKS_OF_UNITS for notice in each(profile)]
    return notices
