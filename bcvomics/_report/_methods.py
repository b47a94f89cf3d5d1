"""A paragraph for a paper's methods, from what the run recorded."""

from collections.abc import Iterator

from anndata import AnnData

from .. import __version__, tl
from ..core.answer.theme_summary import WHY_NOT_THE_PEAK, component_noun, halvings, noun
from ..core.notices import count
from ..core.result import Result
from ..pp._steps import recorded_steps
from ..tl._tables import about_the_whole

_OWEN, _WANG, _WOLD = "Owen and Perry 2009", "Owen and Wang 2016", "Wold 1978"
# Each work's title, and where it appeared.
_WORKS = {
    "Aitchison 1982": ("The statistical analysis of compositional data", "J. R. Stat. Soc. B 44, 139-177"),
    "Cronbach 1951": ("Coefficient alpha and the internal structure of tests", "Psychometrika 16, 297-334"),
    "Hoyer 2002": ("Non-negative sparse coding", "IEEE Workshop on Neural Networks for Signal Processing, 557-565"),
    "Johnstone 2001": (
        "On the distribution of the largest eigenvalue in principal components analysis",
        "Ann. Stat. 29, 295-327",
    ),
    "Lee and Seung 1999": ("Learning the parts of objects by non-negative matrix factorization", "Nature 401, 788-791"),
    "McDonald 1999": ("Test Theory: A Unified Treatment", "Lawrence Erlbaum"),
    "Onatski 2010": (
        "Determining the number of factors from empirical distribution of eigenvalues",
        "Rev. Econ. Stat. 92, 1004-1016",
    ),
    _OWEN: ("Bi-cross-validation of the SVD and the nonnegative matrix factorization", "Ann. Appl. Stat. 3, 564-594"),
    _WANG: ("Bi-cross-validation for factor analysis", "Stat. Sci. 31, 119-139"),
    _WOLD: (
        "Cross-validatory estimation of the number of components in factor and principal components models",
        "Technometrics 20, 397-405",
    ),
    "Wolf et al. 2018": ("SCANPY: large-scale single-cell gene expression data analysis", "Genome Biol. 19, 15"),
}
_OF_STEPS = {"recipe_counts": " with scanpy (Wolf et al. 2018)", "recipe_clr": " (Aitchison 1982)"}
_MODELS = {
    "pca": "principal components",
    "svd": "components of the singular value decomposition",
    "nmf": "components of a non-negative matrix factorization (Lee and Seung 1999)",
    "kmeans": "k-means clusters",
    "sdd": "terms of a semidiscrete decomposition",
}
_RULES = {
    "1se": "the smallest number whose held-out error was within one standard error of the minimum",
    "min": "the number with the least held-out error",
    "knee": "the knee of the held-out error curve",
}


def paragraph(adata: AnnData, results: dict[str, Result], fitted: dict[str, int]) -> str:
    """The preparation, and then each analysis. `fitted` has the rank of each result's fit, if there is one."""
    sentences = []
    if any(each.params.get("layer") is None and "recipe" in _kinds(each) for each in results.values()):
        steps = (step.clause + _OF_STEPS.get(step.name, "") for step in recorded_steps(adata))
        sentences.append(f"We {', and then '.join(steps)}.")
    for key, result in results.items():
        method = {"themes": _themes, "sources": _sources}.get(result.params["aim"], _components)
        sentences += method(result)
        if key in fitted:
            sentences += _fit(adata, key, result, fitted[key])
        sentences += _design(result)
    seeds = ", ".join(dict.fromkeys(str(each.params["random_state"]) for each in results.values()))
    return " ".join([*sentences, f"We used bcvomics {__version__}, with the random seed {seeds}."])


def references(text: str) -> list[str]:
    """The works that the paragraph cites."""
    return [f"{name[:-5]} ({name[-4:]}). {title}. {where}." for name, (title, where) in _WORKS.items() if name in text]


def _kinds(result: Result) -> set[str]:
    return {notice.kind for notice in result.notices}


def _matrix(result: Result, columns: str = "variables") -> str:
    (m, n), params = result.params["shape"], result.params
    which = next((f" ({key} {params[key]!r})" for key in ("layer", "obsm") if params.get(key)), "")
    return f"{m:,} {params.get('rows', 'observations')} and {n:,} {columns}{which}"


def _components(result: Result) -> Iterator[str]:
    params, folds = result.params, result.params["folds"]
    how = {
        "speckled": f"cross-validation on {{}} of scattered cells ({_WOLD})",
        "balanced": f"bi-cross-validation ({_OWEN}) on {{}} of random rows and columns, sized as in {_WANG}",
        "explicit": f"bi-cross-validation ({_OWEN}) on {{}} that we specified",
    }.get(
        str(folds), f"bi-cross-validation ({_OWEN}) on {{}} from {folds[0]} x {folds[1]} folds of the rows and columns"
    )
    yield (
        f"In the {_matrix(result)}, we chose the number of {_MODELS[params['model']]} by "
        f"{how.format(count(len(result.holdout_error), 'hold-out'))}, trying {result.ranks[0]} to {result.ranks[-1]}."
    )
    if params["whiten"] or "whitened" in _kinds(result):
        yield "Each row and column was first divided by an estimate of its noise level."
    if params["rotate"]:
        yield "The rows and columns were first rotated at random."
    if params["loss"] == "kl":
        yield "The error was the Kullback-Leibler divergence."
    if (
        _kinds(result) & {"dependent_noise", "smoothed_rows"}
        and params["model"] in ("pca", "svd")
        and (params["aim"] == "detect" or result.rank < result.rank_1se)
    ):
        cap = ", counting only those that stood apart from the bulk of the spectrum (after Onatski 2010)"
    elif params["aim"] == "detect" and folds != "speckled":
        cap = ", counting only those that passed the largest eigenvalue expected of noise (Johnstone 2001)"
    else:
        cap = ""
    yield f"We took {_RULES[params['rule']]}{cap}, which gave {result.rank}."


def _themes(result: Result) -> Iterator[str]:
    params, theme = result.params, noun(result.params["model"])
    if theme == "topic":
        yield (
            f"To count the topics in the {_matrix(result, 'terms')}, we made {halvings(result)} of the documents into "
            f"halves. A non-negative matrix factorization (Lee and Seung 1999) was fitted to the {params['measure']} "
            f"of each half, and tested on the other as in bi-cross-validation ({_OWEN}): each held-out document was "
            "assigned to a topic from half of its terms, and scored on the rest."
        )
    else:
        yield (
            f"To count the scales in the {_matrix(result, 'items')}, we made {halvings(result)} of the sample into "
            f"halves. In each half the items were grouped by the rotated principal components of their "
            f"{params['measure']}, and the other half showed how well the correlations stayed within those groups."
        )
    why = ""
    if result.rank > 1 and result.rank != result.rank_min:
        why = f", preferring that number to the best-scoring {result.rank_min} because {WHY_NOT_THE_PEAK[theme]}"
    yield f"We tried {result.ranks[0]} to {result.ranks[-1]}, and kept {count(result.rank, theme)}{why}."
    if result.levels[1:]:
        yield f"Further splits, each tested on held-out data, gave {result.levels[1]} sub{theme}s."


def _sources(result: Result) -> Iterator[str]:
    yield (
        f"We counted the sources that are mixed in {_matrix(result)}, after scaling each row by its total and each "
        f"variable by its expected noise. Bi-cross-validation ({_OWEN}) on {len(result.holdout_error)} hold-outs "
        "showed which singular components are real, and the count was taken where their variance fell "
        f"most, which gave {result.rank}."
    )
    if result.levels[1:]:
        yield f"With the minor ones, {result.levels[1]} sources recurred in disjoint halves of the data."


def _fit(adata: AnnData, key: str, result: Result, rank: int) -> Iterator[str]:
    params = result.params
    if rank not in result.levels:
        yield f"We chose to fit {count(rank, component_noun(params))} instead."
    elif rank != result.rank:
        yield f"We fitted those {rank}."
    if params["aim"] == "sources":
        shares = ", and the shares by Poisson likelihood" if params["loss"] == "kl" else ""
        yield (
            "The profiles were fitted by weighted non-negative matrix factorization (Lee and Seung 1999) with a small "
            f"sparsity penalty (Hoyer 2002), as the consensus of several starts{shares}."
        )
    elif params["aim"] == "themes" and noun(params["model"]) == "scale":
        table = tl.scales(adata, key=key)
        yield about_the_whole(table.attrs)
        alpha, omega = (
            " to ".join(dict.fromkeys(f"{table[name].agg(end):.2f}" for end in ("min", "max")))
            for name in ("alpha", "omega")
        )
        yield f"Alpha (Cronbach 1951) was {alpha}, and omega (McDonald 1999) was {omega}."


def _design(result: Result) -> Iterator[str]:
    params, kinds = result.params, _kinds(result)
    if params.get("drop_straightliners"):
        yield "People who gave the same answer to every item were left out."
    if params.get("obs_mask") is not None:
        yield f"The analysis used {params['shape'][0]:,} of the {len(params['obs_mask']):,} rows."
    if params.get("covariates"):
        yield f"The effects of {', '.join(params['covariates'])} were removed by regression."
    if params.get("n_groups"):
        yield f"The rows were held out in {params['n_groups']:,} whole groups" + (
            f", by {params['groups']}." if params.get("groups") else "."
        )
    if "missing_values" in kinds and params["aim"] == "themes":
        yield (
            "Missing counts were taken as zero."
            if params["model"] == "nmf"
            else "Each correlation used the people who answered both items."
        )
    elif "missing_values" in kinds:
        yield "Missing values were not scored."
    if "sampled" in kinds:
        yield "A random sample of the matrix was used for the count."
