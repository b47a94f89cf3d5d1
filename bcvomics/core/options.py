"""Check the user's options once, before any data is touched."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import joblib
import numpy as np

from .aims import DEFAULT_AIM, aims_named
from .job import LOSSES, Settings
from .matrix.source import Source
from .models import MODELS
from .models.base import Model
from .notices import named, use
from .option_table import OPTIONS
from .prepare.survey import Labels, Surveyed, require_non_negative
from .runtime.limits import MOST_HOLDOUTS
from .runtime.workers import Workers

if TYPE_CHECKING:
    from .aims.base import Aim

ModelName: TypeAlias = Literal["pca", "svd", "nmf", "kmeans", "sdd"]
Folds: TypeAlias = Literal["auto", "speckled"] | tuple[int, int]
Rule: TypeAlias = Literal["1se", "min", "knee"]
Loss: TypeAlias = Literal["frobenius", "kl"]
Seed: TypeAlias = int | np.random.Generator | None

_LARGEST_SEED = 2**63 - 1
# The range of n draws holds a further one with the chance (n - 1) / (n + 1).
_FEWEST_RESAMPLES = 10


@dataclass(frozen=True)
class Options:
    """The options of one run, known to be valid on their own. Whether they suit the matrix is for `design`."""

    model_name: str
    aim: "Aim"
    max_rank: int | None
    ranks: np.ndarray | None
    folds: Folds
    holdouts: Iterable[Any] | None
    n_repeats: int | None
    rule: str
    whiten: bool
    whiten_given: bool
    settings: Settings
    workers: Workers
    n_resamples: int = 0

    @property
    def is_resample(self) -> bool:
        """Only the count of such a run is used, so it makes no checks, seeks no finer level and has fewer hold-outs."""
        return self.settings.resample_of is not None

    @property
    def model(self) -> Model:
        """The model's entry in the table."""
        return MODELS[self.model_name]

    @property
    def highest_rank(self) -> int | None:
        """The end of the range, if the user set one."""
        return self.max_rank if self.ranks is None else int(self.ranks[-1])

    def surveyed(self, source: Source, labels: Labels) -> Surveyed:
        """The source once its values are known to suit the model."""
        if source.transform.intercept is not None and (why := self.aim.refuses.get("whiten")):
            aim = use(aim=self.aim.name)
            raise ValueError(
                f"This matrix is whitened, which does not suit {aim}: {why}. Name the original with `layer`."
            )
        data = Surveyed.of(source, labels, self.settings, self.workers, whiten=self.whiten)
        # A fit of its own may take the small negative values that a subtracted baseline leaves.
        takes_some = self.aim.fit and not self.aim.fit.non_negative and self.settings.loss.is_quadratic
        if self.model.non_negative and not (takes_some and data.is_nearly_non_negative):
            require_non_negative(data.found, labels)
        return data

    def up_to(self, limit: int) -> "Options":
        """The same options, with any range that the user set ending at this rank."""
        if self.ranks is not None:
            return replace(self, ranks=self.ranks[self.ranks <= limit])
        return replace(self, max_rank=self.max_rank and min(self.max_rank, limit))

    def centred(self) -> "Options":
        """The same options for a run that removes the columns' means, whatever its model."""
        return replace(self, settings=replace(self.settings, centred=True))


def check_options(
    model: Any = "pca",
    *,
    aim: Any = DEFAULT_AIM,
    max_rank: Any = None,
    ranks: Any = None,
    folds: Any = "auto",
    holdouts: Any = None,
    n_repeats: Any = None,
    rule: Any = "1se",
    residual: Any = None,
    loss: Any = "frobenius",
    whiten: Any = None,
    rotate: Any = False,
    n_resamples: Any = 0,
    random_state: Any = 0,
    n_jobs: Any = None,
    progress: Any = None,
) -> Options:
    """Validate and resolve the options of `cross_validate`."""
    aim, model = aim_and_model(aim, model)
    entry = MODELS[model]
    where = f" for model={model!r}"
    residual = one_of("residual", entry.residuals[0] if residual is None else residual, entry.residuals, where)
    losses = [each.name for each in entry.losses]
    if loss == "kl" and loss not in losses:
        raise ValueError(f'loss="kl" cannot apply to model={model!r}. Leave it out, or use model="nmf".')
    settings = Settings(
        entry.centred,
        residual,
        LOSSES[one_of("loss", loss, losses, where)],
        boolean("rotate", rotate),
        seed(random_state),
    )
    if max_rank is not None and ranks is not None:
        raise ValueError("Give max_rank or `ranks`, not both.")
    options = Options(
        model_name=model,
        aim=aim,
        max_rank=None if max_rank is None else whole_number("max_rank", max_rank, entry.lowest_rank),
        ranks=None if ranks is None else _rank_list(ranks, entry.lowest_rank),
        folds=_folds(folds),
        holdouts=holdouts,
        n_repeats=None if n_repeats is None else whole_number("n_repeats", n_repeats, 1),
        rule=one_of("rule", rule, OPTIONS["rule"].choices),
        whiten=aim.whitens if whiten is None else boolean("whiten", whiten),
        whiten_given=whiten is not None,
        settings=settings,
        workers=make_workers(n_jobs, progress),
        n_resamples=checked_resamples(n_resamples),
    )
    _require_compatible(options)
    return options


def checked_resamples(n_resamples: Any) -> int:
    """None, or enough of them for a range."""
    if 0 < (number := whole_number("n_resamples", n_resamples, 0)) < _FEWEST_RESAMPLES:
        raise ValueError(f"A range takes at least {_FEWEST_RESAMPLES} resamples, not {number}. Pass n_resamples=20.")
    if number > MOST_HOLDOUTS:
        raise ValueError(f"Each resample is a run of its own, and the limit is {MOST_HOLDOUTS:,}. Pass n_resamples=20.")
    return number


def aim_and_model(name: Any, model: Any) -> tuple["Aim", str]:
    """The aim's record, and the model that runs. An aim with a single model implies that, in place of the default."""
    aims = aims_named(one_of("aim", name, OPTIONS["aim"].choices))
    taken = {each: aim for aim in aims for each in aim.models}
    if one_of("model", model, MODELS) == "pca" and len(taken) == 1:
        (model,) = taken
    if model not in taken:
        raise cannot_apply(use(aim=name), model, aims[0].why_these_models, list(taken))
    return taken[model], model


def options_among(arguments: Mapping[str, Any]) -> Options:
    """Check those of a public function's arguments that are options."""
    return check_options(**{name: arguments[name] for name in signature(check_options).parameters if name in arguments})


def _require_compatible(options: Options) -> None:
    model, settings, name = options.model, options.settings, options.model_name
    for option in in_the_way(options, options.aim.name):
        raise refusal(option, options.aim)
    if options.holdouts is not None:
        if options.folds != "auto" or options.n_repeats not in (None, 1):
            raise ValueError("`holdouts` replaces `folds` and n_repeats. Give one or the others.")
        if options.n_resamples:
            raise ValueError("`holdouts` lists rows that a resample may not have. Leave out that or n_resamples.")
        if not isinstance(options.holdouts, Iterable) or isinstance(options.holdouts, str):
            raise TypeError(
                "holdouts must be a list of (row_indices, column_indices) pairs. For a count use n_repeats."
            )
    if settings.rotate and not model.can_rotate:
        lost = "makes entries negative" if model.non_negative else "destroys the discrete structure that it fits"
        raise cannot_apply("rotate=True", name, f"a rotation mixes rows and columns, which {lost}", ["pca", "svd"])
    if options.whiten and not model.can_whiten:
        why = "scaling each row by its own factor destroys the discrete structure that it fits"
        raise cannot_apply("whiten=True", name, why, ["pca", "svd", "nmf"])
    if not settings.loss.is_quadratic and settings.residual == "simple":
        raise ValueError(
            'residual="simple" can predict negative values, for which loss="kl" is undefined. Use '
            'residual="conforming".'
        )


def refusal(option: str, aim: "Aim") -> ValueError:
    """That of an option which has no meaning under this aim."""
    text = f"{named(option)} cannot apply to {use(aim=aim.name)}: {aim.refuses[option]}."
    return ValueError(f"{text} Leave it out, or use {use(aim=DEFAULT_AIM)}.")


def cannot_apply(option: str, model: str, why: str, instead: list[str]) -> ValueError:
    """The refusal of an option that suits only the models in `instead`."""
    others = " or ".join(use(model=each) for each in instead)
    return ValueError(f"{option} cannot apply to model={model!r}: {why}. Leave it out, or use {others}.")


def _subject(name: str) -> str:
    """An option's name, or else a phrase that describes it."""
    return named(name) if name.isidentifier() else name


def one_of(name: str, value: Any, choices: Collection[str], where: str = "") -> str:
    """`value`, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{_subject(name)} must be one of {', '.join(map(repr, choices))}{where}, not {value!r}.")
    return value


def boolean(name: str, value: Any) -> bool:
    """`value`, if it is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value`, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(_subject(name) + f" must be at least {least}, not {value}.")
    return int(value)


def seed(random_state: Any) -> int:
    """One integer that repeats the run, and that fits in `.uns`."""
    if isinstance(random_state, np.random.RandomState):
        # default_rng takes one only from NumPy 2.2 on, and then draws from its bit generator like this.
        random_state = np.random.Generator(random_state._bit_generator)
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(_LARGEST_SEED))
    if isinstance(random_state, bool) or not isinstance(random_state, Integral):
        raise TypeError(f"random_state must be an integer, a numpy Generator or None, not {random_state!r}.")
    if not 0 <= int(random_state) <= _LARGEST_SEED:
        raise ValueError(f"random_state must lie in 0..2**63 - 1, not {random_state}.")
    return int(random_state)


def make_workers(n_jobs: Any, progress: Any) -> Workers:
    """The threads for `n_jobs`: None and -1 mean every core, -2 all but one."""
    if n_jobs is not None and whole_number("n_jobs", n_jobs, -(2**31)) == 0:
        raise ValueError("n_jobs cannot be 0. Give a number of threads, or -1 for every core.")
    count = -1 if n_jobs is None else int(n_jobs)
    threads = count if count > 0 else max(1, joblib.cpu_count() + 1 + count)
    return Workers(threads, None if progress is None else boolean("progress", progress))


def _rank_list(ranks: Any, least: int) -> np.ndarray:
    if not isinstance(ranks, Iterable) or isinstance(ranks, str):
        raise TypeError(f"ranks must be a list of integers, not {ranks!r}. For every rank up to a limit use max_rank.")
    listed = [whole_number("Each of ranks", rank, least) for rank in ranks]
    if not listed:
        raise ValueError("`ranks` is empty. List at least one rank, or use max_rank.")
    return np.unique(listed)


def _folds(folds: Any) -> Folds:
    if isinstance(folds, str) and folds in ("auto", "speckled"):
        return "auto" if folds == "auto" else "speckled"
    if not isinstance(folds, tuple | list | np.ndarray) or np.shape(folds) != (2,):
        raise ValueError(f'folds must be "auto", "speckled" or a pair such as (2, 2), not {folds!r}.')
    return whole_number("The number of row folds", folds[0], 2), whole_number("The number of column folds", folds[1], 2)


def in_the_way(options: Options, aim: str) -> list[str]:
    """The options of this run that the aim would refuse."""
    settings = options.settings
    is_set = {
        "folds": options.folds != "auto",
        "holdouts": options.holdouts is not None,
        "residual": settings.residual != options.model.residuals[0],
        "loss": not settings.loss.is_quadratic,
        "whiten": options.whiten_given and options.whiten,
        "rotate": settings.rotate,
        "rule": options.rule == "knee",
    }
    return [option for option in aims_named(aim)[0].refuses if is_set.get(option)]


def instead(options: Options, aim: str) -> str:
    """The option that leads from this run to another aim, with any that must go."""
    others = " and ".join(map(named, in_the_way(options, aim)))
    return use(aim=aim) + f" and without {others}" * bool(others)
