"""Parameter descriptions that several public functions share."""

from collections.abc import Callable
from textwrap import indent
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_FRAGMENTS = {
    "options": """\
model
    `"pca"` (columns centred, as in `sc.pp.pca`), `"svd"` (uncentred, as in the paper), `"nmf"`, `"kmeans"` or `"sdd"`.
aim
    The question. `"predict"`: at which rank does this factorization predict best? `"themes"`: into how many groups do
    the variables fall, as the topics of a corpus (`"nmf"` on counts) or the scales of a questionnaire? `"detect"`: how
    many components stand above the noise, faint and rare ones too? `"sources"`: how many tissues, signatures, spectra
    or gene programs are mixed in the rows? That implies `"nmf"`. The aim chooses the scaling, hold-outs and score.
max_rank
    Try every rank up to this one. `None` starts with a range that fits the retained block, and doubles it while the
    minimum lies near its end: from 50 to at most 400 for PCA and the SVD, from 10 to at most 40 for the other models,
    and from 10 to at most 80 for PCA and the SVD with scattered hold-outs.
ranks
    The ranks to try, instead of `max_rank`.
folds
    `"auto"`: balanced hold-outs, sized so that the choice does not drift with the matrix's shape; scattered ones if
    over a tenth of the cells are missing; 5 x 2 folds for k-means; 4 x 4 for detection. `(h, l)`: the paper's h x l
    folds; the matrix's shape gives Gabriel's 1 x 1.
    `"speckled"`: Wold's scattered cells in five folds, with a masked fit.
holdouts
    Explicit `(row_indices, column_indices)` pairs to hold out, instead of `folds`.
n_repeats
    The number of random groupings. `None` gives 8 balanced hold-outs (up to 32 on small matrices; 4 to 16 for NMF),
    and one grouping for other folds.
rule
    `"1se"`: the smallest rank within one standard error of the minimum. `"min"`: the minimum, as in the paper.
    `"knee"`: the bend of the curve, for the broad structure of data whose error keeps falling.
residual
    `None` is the model's default, which comes first here. PCA and the SVD: `"I"`, `"II"`. NMF: `"conforming"`,
    `"simple"`. k-means: `"mixture"`, `"conforming"`, `"response"`, `"decorrelated"`. SDD: `"simple"`.
loss
    `"frobenius"`, or for NMF also `"kl"`.
whiten
    Divide each row and column by its estimated noise scale first. For PCA, the SVD and NMF. `None` leaves it to
    the aim: prediction does not whiten, and detection does.
rotate
    Rotate rows and columns at random first, to find components that touch few of them. For PCA and the SVD.""",
    "random_state": """\
random_state
    A seed, a `numpy.random.Generator`, or `None` for a fresh seed.""",
    "threads": """\
n_jobs
    The number of threads. `None` uses every core that the process may. It never changes the answer.
progress
    Whether to show progress bars. `None` shows one after a few seconds, in a terminal or a notebook.""",
    "selection": """\
layer
    The layer to use instead of `.X`.
obsm
    The entry of `.obsm` to use instead of `.X`.
mask_var
    The variables to use: a boolean array, or the name of such a column of `.var`. `None` uses all. If it is left out,
    `.var["highly_variable"]` is used where present, as in `sc.pp.pca`.""",
    "subset": """\
mask_obs
    The observations to use: a boolean array, or the name of such a column of `.obs`. A backed object stays on disk.
use_raw
    Use `.raw`, with its own variables and marks. `None` uses it if there is one, and no `layer` or `obsm` is given.
drop_straightliners
    Leave out those who give the same answer to every item, also where reversed items have been recoded since.""",
    "covariates": """\
covariates
    Names of columns of `.obs` whose effects are removed first, such as batches, pairs or depth. Numbers get a slope,
    and all else an effect for each level. For PCA and the SVD; the mean is then always removed too.""",
    "groups": """\
groups
    The column of `.obs` that says whose each row is, such as a person, donor or site; or `"obs_names"`. Rows of one
    group are held out together, so the answer holds for new groups.""",
    "copy": """\
copy
    Return a modified copy instead of writing to `adata`.""",
    "axes": """\
show
    Show the figure and return `None`. `None` follows `scanpy.settings.autoshow`, unless `ax` is given.
return_fig
    Return the figure instead of the axes, without showing it.""",
}


def with_shared_docs(function: Function) -> Function:
    """Fill each `{name}` line of the docstring with its shared text."""
    lines = []
    for line in (function.__doc__ or "").splitlines():
        fragment = _FRAGMENTS.get(line.strip()[1:-1]) if line.strip().startswith("{") else None
        lines.append(line if fragment is None else indent(fragment, line[: line.index("{")]))
    function.__doc__ = "\n".join(lines)
    return function
