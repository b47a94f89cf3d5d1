"""The options that several functions and commands share. Their docstrings, flags and choices are made from this."""

from collections.abc import Callable
from textwrap import dedent, indent
from typing import Any, NamedTuple, TypeVar

from .aims import AIMS

Function = TypeVar("Function", bound=Callable[..., Any])
SWITCH = "--no-"


class Option(NamedTuple):
    """Docstrings take all options of a `group` at once, each with its `doc`.

    One with `help` is a flag too. Its value is shown as `metavar`, or is among the `choices`. With neither it is a
    plain switch, and with `SWITCH` it can be turned off too.
    """

    group: str
    doc: str
    help: str = ""
    metavar: str = ""
    choices: tuple[str, ...] = ()


OPTIONS = {
    "model": Option(
        "options",
        """
    `"pca"` (columns centred, as in `sc.pp.pca`), `"svd"` (uncentred, as in the paper), `"nmf"`, `"kmeans"` or
    `"sdd"`.""",
        "default: {model}",
        choices=("pca", "svd", "nmf", "kmeans", "sdd"),
    ),
    "aim": Option(
        "options",
        """
    The question. `"predict"`: at which rank does this factorization predict best? `"themes"`: into how many groups do
    the variables fall, as the topics of a corpus (`"nmf"` on counts) or the scales of a questionnaire? `"detect"`: how
    many components stand above the noise, faint and rare ones too? `"sources"`: how many tissues, signatures, spectra
    or gene programs are mixed in the rows? That implies `"nmf"`. The aim chooses the scaling, hold-outs and score.""",
        "predict best (default), find scales or topics, detect faint components, or unmix",
        choices=tuple(AIMS),
    ),
    "max_rank": Option(
        "options",
        """
    Try every rank up to this one. `None` starts with a range that fits the retained block, and doubles it while the
    minimum lies near its end: from 50 to at most 400 for PCA and the SVD, from 10 to at most 40 for the other models,
    and from 10 to at most 80 for PCA and the SVD with scattered hold-outs.""",
        "try every rank up to K (default: grows as needed)",
        "K",
    ),
    "ranks": Option(
        "options",
        """The ranks to try, instead of `max_rank`.""",
        "the ranks to try instead, such as 0-10,15,20",
        "LIST",
    ),
    "folds": Option(
        "options",
        """
    `"auto"`: balanced hold-outs, sized so that the choice does not drift with the matrix's shape; scattered ones if
    over a tenth of the cells are missing; 5 x 2 folds for k-means; 4 x 4 for detection. `(h, l)`: the paper's h x l
    folds; the matrix's shape gives Gabriel's 1 x 1.
    `"speckled"`: Wold's scattered cells in five folds, with a masked fit.""",
        "auto (default), speckled, or the paper's folds such as 2x2",
        "HOW",
    ),
    "holdouts": Option(
        "options",
        """Explicit `(row_indices, column_indices)` pairs to hold out, instead of `folds`.""",
        "a file of [rows, columns] pairs to hold out, counted from 0",
        "JSON",
    ),
    "n_repeats": Option(
        "options",
        """
    The number of random groupings. `None` gives 8 balanced hold-outs (up to 32 on small matrices; 4 to 16 for NMF),
    and one grouping for other folds (up to 4 for k-means on few rows).""",
        "the number of random groupings",
        "N",
    ),
    "rule": Option(
        "options",
        """
    `"1se"`: the smallest rank within one standard error of the minimum. `"min"`: the minimum, as in the paper.
    `"knee"`: the bend of the curve, for the broad structure of data whose error keeps falling.""",
        "how to read the curve (default: 1se)",
        choices=("1se", "min", "knee"),
    ),
    "residual": Option(
        "options",
        """
    `None` is the model's default, which comes first here. PCA and the SVD: `"I"`, `"II"`. NMF: `"conforming"`,
    `"simple"`. k-means: `"mixture"`, `"conforming"`, `"response"`, `"decorrelated"`. SDD: `"simple"`.""",
        "I or II for pca and svd; conforming or simple for nmf",
        "NAME",
    ),
    "loss": Option(
        "options",
        """`"frobenius"`, or for NMF also `"kl"`.""",
        "kl is for nmf (default: frobenius)",
        choices=("frobenius", "kl"),
    ),
    "whiten": Option(
        "options",
        """
    Divide each row and column by its estimated noise scale first. For PCA, the SVD and NMF. `None` leaves it to
    the aim: prediction does not whiten, and detection does.""",
        "even out the noise by row and column first",
        SWITCH,
    ),
    "rotate": Option(
        "options",
        """
    Rotate rows and columns at random first, to find components that touch few of them. For PCA and the SVD.""",
        "rotate at random first, to find sparse components",
    ),
    "n_resamples": Option(
        "options",
        """
    Count again in this many random halves of the rows, to give the count a range and say whether it is firm. 20 is
    enough. The count itself does not change. See :doc:`stability`.""",
        "count again in N random halves, for a range (default: {n_resamples})",
        "N",
    ),
    "random_state": Option(
        "random_state",
        """A seed, a `numpy.random.Generator`, or `None` for a fresh seed.""",
        "the seed (default: 0)",
        "N",
    ),
    "n_jobs": Option(
        "threads",
        """The number of threads. `None` uses every core that the process may. It never changes the answer.""",
        "threads (default: every core)",
        "N",
    ),
    "progress": Option(
        "threads",
        """Whether to show progress bars. `None` shows one after a few seconds, in a terminal or a notebook.""",
        "bars on stderr (default: on long runs)",
        SWITCH,
    ),
    "layer": Option("selection", """The layer to use instead of `.X`.""", "use this layer instead of .X", "NAME"),
    "obsm": Option(
        "selection", """The entry of `.obsm` to use instead of `.X`.""", "use this embedding instead of .X", "NAME"
    ),
    "mask_var": Option(
        "selection",
        """
    The variables to use: a boolean array, or the name of such a column of `.var`. `None` uses all. If it is left out,
    `.var["highly_variable"]` is used where present, as in `sc.pp.pca`.""",
        "or none (default: highly_variable, if present)",
        "COLUMN",
    ),
    "mask_obs": Option(
        "subset",
        """
    The observations to use: a boolean array, or the name of such a column of `.obs`. A backed object stays on disk.""",
        "use only the observations for which it is true",
        "COLUMN",
    ),
    "use_raw": Option(
        "subset",
        """
    Use `.raw`, with its own variables and marks. `None` uses it if there is one, and no `layer` or `obsm` is given.""",
        "use .raw instead of .X",
    ),
    "drop_straightliners": Option(
        "subset",
        """
    Leave out those who give the same answer to every item, also where reversed items have been recoded since.""",
        "leave out those who give one answer throughout",
    ),
    "covariates": Option(
        "covariates",
        """
    Names of columns of `.obs` whose effects are removed first, such as batches, pairs or depth. Numbers get a slope,
    and all else an effect for each level. For PCA and the SVD; the mean is then always removed too.""",
        "remove their effects first, as of batches or pairs",
        "COLUMNS",
    ),
    "groups": Option(
        "groups",
        """
    The column of `.obs` that says whose each row is, such as a person, donor or site; or `"obs_names"`. Rows of one
    group are held out together, so the answer holds for new groups.""",
        "hold out together the rows of one person, donor or site",
        "COLUMN",
    ),
    "copy": Option("copy", """Return a modified copy instead of writing to `adata`."""),
    "show": Option(
        "axes",
        """Show the figure and return `None`. `None` follows `scanpy.settings.autoshow`, unless `ax` is given.""",
    ),
    "return_fig": Option("axes", """Return the figure instead of the axes, without showing it."""),
}


def options_in(*groups: str) -> list[str]:
    """The names of the options in these groups."""
    return [name for name, option in OPTIONS.items() if option.group in groups]


def with_shared_docs(function: Function) -> Function:
    """Fill each `{group}` line of the docstring with its options."""
    lines = []
    for line in (function.__doc__ or "").splitlines():
        margin, _, group = line.rstrip("}").partition("{")
        names = [] if margin.strip() else options_in(group)
        lines += [indent(f"{name}\n{indent(dedent(OPTIONS[name].doc).strip(), '    ')}", margin) for name in names] or [
            line
        ]
    function.__doc__ = "\n".join(lines)
    return function
