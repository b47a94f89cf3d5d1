"""What an aim declares, the record that it keeps as it runs, and how it describes a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from .. import __version__
from ..checks.noise import repeats_alert
from ..curves import Choices
from ..job import Settings
from ..matrix.source import Source
from ..models.base import Fit
from ..notices import Notice, count
from ..options import Options
from ..prepare.survey import Labels, Surveyed
from ..result import Description, Result, with_notices
from ..runtime.workers import Workers


class Fitter(Protocol):
    """The class of a `Fit` that prepares the data in its own way."""

    non_negative: Any

    def fitted(
        self, data: Surveyed, rank: int, levels: Sequence[int], settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Fit, bool, list[Notice]]:
        """The fit, whether it converged, and any notices."""


@dataclass(frozen=True, kw_only=True)
class Aim:
    """One question, with all that the rest of the package needs to know of it.

    Attributes
    ----------
    name
        The value of `aim`.
    count
        Answers the question for a matrix.
    describe
        Words a result, for the summary, the shell and the report.
    models, why_these_models
        The models that it takes. If there is only one, that stands in for the default.
    refuses
        The options that have no meaning under it, each with the reason.
    fit
        What `factorize` fits in place of the model's own fit.
    noun, rows
        What a component is called, and what the rows are unless the data says otherwise.
    curve
        Which picture `pl.rank` draws.
    whitens, folds
        What `whiten=None` and `folds="auto"` mean, where that is not up to the model.
    gives_shares
        Whether a row's scores add up to 1, and so do not depend on its total.
    rivals
        The methods of `compare` that answer the same question.
    """

    name: str
    count: "Callable[[Source, Run], Result]"
    describe: Callable[[Result], Description]
    models: tuple[str, ...]
    why_these_models: str = ""
    refuses: Mapping[str, str] = field(default_factory=dict)
    fit: Fitter | None = None
    noun: str = "component"
    rows: str | None = None
    curve: Literal["errors", "scores", "strengths"] = "errors"
    whitens: bool = False
    folds: tuple[int, int] | None = None
    gives_shares: bool = False
    rivals: tuple[str, ...] = ()


class Curves(NamedTuple):
    """The losses of a run: `held` and `converged` are hold-outs x `ranks`, and `train` has one for each rank."""

    ranks: np.ndarray
    choices: Choices
    held: np.ndarray
    train: np.ndarray
    converged: np.ndarray
    folds: str | tuple[int, int]
    n_repeats: int


@dataclass(frozen=True)
class Run:
    """One run on a matrix of this `shape`.

    Each step adds a sentence on what it did to `methods`, for a paper, and what the user should know to `notices`.
    """

    options: Options
    labels: Labels
    shape: tuple[int, int]
    methods: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def matrix(self, shape: tuple[int, int], columns: str = "variables") -> str:
        """Such as '700 cells and 765 variables'."""
        return f"{shape[0]:,} {self.labels.rows} and {shape[1]:,} {columns}"

    def note_copies(self, repeats: np.ndarray, *, mended: bool) -> None:
        """Record that these rows repeat earlier ones, and whether they were left out."""
        self.notices.append(repeats_alert(repeats, self.labels, mended=mended))
        if mended:
            self.methods.append(f"We left out {count(int(repeats.sum()), 'row')} that repeated others.")

    def result(self, rank: int, curves: Curves, finer: int = 0, **facts: Any) -> Result:
        """The result at `rank`, with any `finer` count. The `facts` join its parameters."""
        options, settings, (error, se, by_rule) = self.options, self.options.settings, curves.choices
        params = {
            "model": options.model_name,
            "aim": options.aim.name,
            "max_rank": int(curves.ranks[-1]),
            "folds": curves.folds if isinstance(curves.folds, str) else list(curves.folds),
            "n_repeats": curves.n_repeats,
            "rule": options.rule,
            "residual": settings.residual,
            "loss": settings.loss.name,
            "whiten": options.whiten,
            "rotate": settings.rotate,
            "random_state": settings.seed,
            "shape": [int(length) for length in self.shape],
            "version": __version__,
            "methods": " ".join(self.methods),
        }
        result = Result(
            rank=rank,
            rank_min=by_rule["min"],
            rank_1se=by_rule["1se"],
            rank_knee=by_rule["knee"],
            ranks=curves.ranks,
            error=error,
            se=se,
            holdout_error=curves.held,
            train_error=curves.train,
            params=params | facts,
            converged=curves.converged,
            notes=[],
            levels=[rank, finer] if finer > rank else [rank],
        )
        # A better question comes first, since all else is about the answer to this one.
        ordered = sorted(self.notices, key=lambda notice: (notice.kind != "other_aim", not notice.urgent))
        return with_notices(result, ordered)
