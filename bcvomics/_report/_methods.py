"""A paragraph for a paper's methods, from what the run recorded."""

from collections.abc import Iterator

from anndata import AnnData

from .. import __version__, tl
from ..core.answer.theme_summary import noun
from ..core.notices import count
from ..core.result import Result
from ..pp._steps import recorded_steps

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


def paragraph(adata: AnnData, results: dict[str, Result], fitted: list[str]) -> str:
    """The preparation, and then each analysis. The results under the `fitted` keys have a fit."""
    sentences = []
    if any(each.params.get("layer") is None and "recipe" in _kinds(each) for each in results.values()):
        steps = (step.clause + _OF_STEPS.get(step.name, "") for step in recorded_steps(adata))
        sentences.append(f"We {', and then '.join(steps)}.")
    for key, result in results.items():
        method = {"themes": _themes, "sources": _sources}.get(result.params["aim"], _components)
        sentences += [*method(adata, key, result, key in fitted), *_design(result)]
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


def _components(adata: AnnData, key: str, result: Result, has_fit: bool) -> Iterator[str]:
    params, folds = result.params, result.params["folds"]
    how = {
        "speckled": f"cross-validation on {{}} of scattered cells ({_WOLD})",
        "balanced": f"bi-cross-validation ({_OWEN}) on {{}} of random rows and columns, sized as in {_WANG}",
        "explicit": f"bi-cross-validation ({_OWEN}) on {{}} that we specified",
    }.get(
        str(folds), f"bi-cross-validation ({_OWEN}) on {{}} from {folds[0]} x {folds[1]} folds of the rows and columns"
    )
    yield (
        f"We chose the number of {_MODELS[params['model']]} of {_matrix(result)} by "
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


def _themes(adata: AnnData, key: str, result: Result, has_fit: bool) -> Iterator[str]:
    params, theme = result.params, noun(result.params["model"])
    halves = f"{len(result.holdout_error)} random halves of the {params.get('rows', 'rows')}"
    if theme == "topic":
        yield (
            f"We chose the number of topics of {_matrix(result, 'terms')} by fitting a non-negative matrix "
            f"factorization (Lee and Seung 1999) to the {params['measure']} of {halves}. In the other half, as in "
            f"bi-cross-validation ({_OWEN}), half of the terms placed each document, and the rest scored how well "
            "the topics held."
        )
    else:
        yield (
            f"We chose the number of scales of {_matrix(result, 'items')} by grouping the items on the rotated "
            f"principal components of their {params['measure']} in {halves}, and scoring in the other half how well "
            "the correlations stayed within the groups."
        )
    finer = f", and splits that held in held-out data gave {result.levels[1]} sub{theme}s" if result.levels[1:] else ""
    yield f"Of {result.ranks[0]} to {result.ranks[-1]}, this gave {count(result.rank, theme)}{finer}."
    if theme == "scale" and has_fit:
        figures = tl.scales(adata, key=key).attrs
        rotation = "no" if figures["rotation"] == "none" else figures["rotation"]
        yield (
            f"Factors were extracted by the {figures['extraction']} method, with {rotation} rotation. Reliability is "
            "given as alpha (Cronbach 1951) and omega (McDonald 1999)."
        )


def _sources(adata: AnnData, key: str, result: Result, has_fit: bool) -> Iterator[str]:
    yield (
        f"We counted the sources that are mixed in {_matrix(result)}, after scaling each row by its total and each "
        f"variable by its expected noise. Bi-cross-validation ({_OWEN}) on {len(result.holdout_error)} hold-outs "
        "showed which singular components predict held-out values, and the count was taken where their variance fell "
        f"most, which gave {result.rank}."
    )
    if result.levels[1:]:
        yield f"With the minor ones, {result.levels[1]} sources recurred in disjoint halves of the data."
    if has_fit:
        shares = ", and the shares by Poisson likelihood" if result.params["loss"] == "kl" else ""
        yield (
            "The profiles were fitted by weighted non-negative matrix factorization (Lee and Seung 1999) with a small "
            f"sparsity penalty (Hoyer 2002), as the consensus of several starts{shares}."
        )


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
