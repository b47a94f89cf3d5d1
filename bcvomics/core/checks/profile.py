"""One profile of the values, and the table of checks that read it before any rank is scored."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..notices import Notice, alert, remark
from ..options import Options, in_the_way, instead
from ..prepare.survey import Labels, Surveyed
from . import tables
from .unlike import FEWEST_COLUMNS
from .values import Excerpt, Findings, leave_out, look

_MANY_ROWS, _MOST_ITEMS = 50, 500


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
        return self.seen.are_ratings or self.options.aim.rows == "people"

    @property
    def units_matter(self) -> bool:
        """Whether the values are fitted as they are, with no scaling."""
        return not (self.options.aim.fit or self.options.whiten) and self.data.source.transform.intercept is None

    @cached_property
    def seen(self) -> Findings:
        """What a small dense part of the matrix shows."""
        (rows, block), found, labels = self.data.sample, self.data.found, self.labels
        excerpt = Excerpt.of(block, rows, found.moments()[1], labels.row_names, labels.column_names)
        extremes = np.array([found.low, found.high])[:, excerpt.columns]
        return look(excerpt, units_matter=self.units_matter, extremes=extremes, term_counts=self.are_terms)


def _droplets(profile: Profile) -> Iterator[Notice | None]:
    if profile.data.found.are_counts:
        yield tables.droplet_alert(profile.data.found.rows[0], profile.data.source.shape[1])


def _out_of_place(profile: Profile) -> Iterator[Notice]:
    # The leading scores of a PCA are meant to vary far more than the rest.
    for notice in profile.seen.alerts:
        if notice.kind != "unlike_columns" or not tables.are_uncorrelated(profile.data):
            yield notice


def _lineages(profile: Profile) -> Iterator[Notice | None]:
    yield tables.lineage_alert(profile.data.sample.block, profile.labels.column_names, then=tables.THEN_LOG_RATIOS)


def _flat_rows(profile: Profile) -> Iterator[Notice]:
    data, may_be_people = profile.data, profile.are_ratings and not profile.are_terms
    if may_be_people and (flat := tables.straightliner_alert(data, profile.labels)):
        yield flat
    elif n_empty := data.found.n_empty_rows:
        yield remark(
            "no_variation", f"{n_empty:,} of {data.source.shape[0]:,} rows have no nonzero value. They were kept."
        )


def _flat_columns(profile: Profile) -> Iterator[Notice]:
    if (constant := profile.data.found.constant).any():
        text = f"No variation in {profile.labels.columns(constant)}. Nothing was dropped."
        yield remark("no_variation", text, concerns=profile.labels.names(constant))


def _better_question(profile: Profile) -> Iterator[Notice]:
    """Whoever sets an option of prediction means to predict."""
    options, (m, n), transform = profile.options, profile.data.source.shape, profile.data.source.transform
    if options.aim.fit or options.whiten_given or in_the_way(options, "themes") or transform.intercept is not None:
        return
    if profile.are_terms and transform.covariates is None:
        yield remark("other_aim", 'These are documents. To count their topics, use model="nmf", aim="themes".')
    elif profile.are_ratings and profile.data.found.are_ratings and n < min(m, _MOST_ITEMS):
        call = 'aim="themes"' if options.model_name == "pca" else 'model="pca", aim="themes"'
        yield remark("other_aim", f"These look like answers to a questionnaire. To count its scales, use {call}.")


def _dominance(profile: Profile) -> Iterator[Notice]:
    """A column or row that holds most of the variance, as a deep sample or a high gene may well do."""
    found, labels, options = profile.data.found, profile.labels, profile.options
    if options.settings.loss != "frobenius":
        return
    means, spread = found.moments()
    # By the triangle inequality, a row is at least this far from the mean row.
    distances = np.maximum(np.sqrt(found.rows[1]) - np.linalg.norm(means), 0)
    for axis, held, names in (("column", spread, labels.column_names), ("row", distances**2, labels.row_names)):
        if len(held) >= FEWEST_COLUMNS and held.max() > spread.sum() / 2 > 0:
            name, share = (
                int(held.argmax()) if names is None else str(names[int(held.argmax())]),
                held.max() / spread.sum(),
            )
            text = f"The {axis} {name!r} holds {min(share, 1):.0%} of the variance, so it largely decides the rank. "
            if options.model_name == "nmf":
                text += f"To give the others a say, count the sources, with {instead(options, 'sources')}."
            else:
                text += "Taking logs, or putting all on one scale, gives the others a say."
            if axis == "column":
                yield remark("dominant_column", text, concerns=[name])
            elif len(held) >= _MANY_ROWS and (profile.are_ratings or not profile.seen.are_amounts):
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


class Check(NamedTuple):
    """One thing to look for.

    It is made in a corpus only if it is `for_terms`. What one that `is_final` finds makes all later ones pointless. One
    that is `about_units` is made only if units matter, and nothing has been found that could be the cause.
    """

    look: Callable[[Profile], Iterable[Notice | None]]
    for_terms: bool = False
    is_final: bool = False
    about_units: bool = False


CHECKS = (
    Check(_droplets, is_final=True),
    Check(lambda profile: [tables.correlations_alert(profile.data, profile.labels)], is_final=True),
    Check(_out_of_place, for_terms=True),
    Check(_flat_rows, for_terms=True),
    Check(_lineages),
    Check(lambda profile: [tables.repeated_people_alert(profile.data, profile.labels)], for_terms=True),
    Check(_better_question, for_terms=True),
    Check(_flat_columns, for_terms=True),
    Check(_dominance, about_units=True),
    Check(_raw_counts, about_units=True),
)


def check(data: Surveyed, options: Options, labels: Labels) -> list[Notice]:
    """What the survey and the sample of rows show."""
    profile, notices = Profile(data, options, labels), list[Notice]()
    for each in CHECKS:
        if profile.are_terms and not each.for_terms:
            continue
        if each.about_units and (not profile.units_matter or any(notice.urgent for notice in notices)):
            continue
        notices += (found := list(filter(None, each.look(profile))))
        if found and each.is_final:
            break
    return notices
