"""One look at the values before any rank is scored, for what is not data."""

from collections.abc import Iterator

import numpy as np

from ...notices import Notice, alert, remark
from ...plan.options import Options
from ...plan.refusals import instead
from ...prepare.survey import Labels, Survey, Surveyed
from ..question import for_ratings
from .correlations import correlations_alert
from .droplets import droplet_alert
from .excerpt import Excerpt, look
from .lineages import THEN_LOG_RATIOS, lineage_alert
from .remedies import leave_out
from .respondents import repeated_people_alert, straightliner_alert
from .scores import are_uncorrelated
from .unlike import FEWEST_COLUMNS

__all__ = ["leave_out", "value_notices"]

_MANY_ROWS = 50


def value_notices(data: Surveyed, options: Options, labels: Labels) -> Iterator[Notice]:
    """What the survey and the sample of rows show."""
    found, counts_themes = data.found, options.aim == "themes"
    term_counts = labels.are_documents or (counts_themes and options.model_name == "nmf")
    if found.are_counts and not term_counts and (droplets := droplet_alert(found.rows[0], data.source.shape[1])):
        yield droplets
        return
    if not term_counts and (square := correlations_alert(data, labels)):
        if counts_themes:
            raise ValueError(square.text)
        yield square
        return
    as_given = options.aim == "predict" and not options.whiten and data.source.transform.intercept is None
    excerpt = Excerpt.of(data.sample.block, data.sample.rows, found.moments()[1], labels.row_names, labels.column_names)
    extremes = np.array([found.low, found.high])[:, excerpt.columns]
    seen = look(excerpt, units_matter=as_given, extremes=extremes, term_counts=term_counts)
    # The leading scores of a PCA are meant to vary far more than the rest.
    yield from (each for each in seen.alerts if each.kind != "unlike_columns" or not are_uncorrelated(data))
    flat = nested = None
    if not term_counts:
        flat = straightliner_alert(data, labels) if seen.are_ratings or counts_themes else None
        nested = lineage_alert(data.sample.block, labels.column_names, then=THEN_LOG_RATIOS)
    yield from filter(None, (flat, nested, repeated_people_alert(data, labels)))
    if seen.are_ratings:
        yield from for_ratings(data, options)
    if found.n_empty_rows and not flat:
        yield remark(
            "empty_rows",
            f"{found.n_empty_rows:,} of {data.source.shape[0]:,} rows have no nonzero value. They were kept.",
        )
    if found.constant.any():
        text = f"No variation in {labels.columns(found.constant)}. Nothing was dropped."
        yield remark("constant_columns", text, concerns=labels.names(found.constant))
    if seen.alerts or nested or term_counts or not as_given or found.constant.all():
        return
    if options.settings.loss == "frobenius":
        yield from _dominance(found, labels, options, is_expected=seen.are_amounts and not seen.are_ratings)
    if options.model_name == "pca" and found.are_counts and found.high.max() > 10 and not seen.are_ratings:
        yield _unlogged(data, options)


def _dominance(found: Survey, labels: Labels, options: Options, *, is_expected: bool) -> Iterator[Notice]:
    """A column or row that holds most of the variance, as a deep sample or a high gene may well do."""
    means, spread = found.moments()
    # By the triangle inequality, a row is at least this far from the mean row.
    distances = np.maximum(np.sqrt(found.rows[1]) - np.linalg.norm(means), 0)
    for axis, held, names in (("column", spread, labels.column_names), ("row", distances**2, labels.row_names)):
        if len(held) >= FEWEST_COLUMNS and held.max() > spread.sum() / 2 > 0:
            name = int(held.argmax()) if names is None else str(names[int(held.argmax())])
            share = min(held.max() / spread.sum(), 1)
            notice = remark(
                f"dominant_{axis}",
                f"The {axis} {name!r} holds {share:.0%} of the variance, so it largely decides the rank. "
                + (
                    f"To give the others a say, count the sources, with {instead(options, aim='sources')}."
                    if options.model_name == "nmf"
                    else "Taking logs, or putting all on one scale, gives the others a say."
                ),
                concerns=[name],
            )
            if axis == "row" and len(held) >= _MANY_ROWS and not is_expected:
                notice = alert(notice.kind, f"{notice.text} {leave_out([name], axis)}", concerns=[name])
            yield notice
            return


def _unlogged(data: Surveyed, options: Options) -> Notice:
    if data.has_missing and data.found.low.min() > 0:
        what, recipes = "intensities", "bcv.pp.recipe_microarray"
    else:
        what = "counts"
        recipes = "bcv.pp.recipe_counts, or recipe_microarray"
    return remark(
        "raw_counts",
        f"The values look like raw {what}, whose noise grows with their mean, and PCA then overshoots. For PCA, "
        f"normalise and log them first ({recipes}), or pass whiten=True."
        + (
            (
                " To count the tissues, signatures or programs that are mixed in them, use "
                f"{instead(options, aim='sources')}."
            )
            if data.source.transform.covariates is None
            else ""
        ),
    )
