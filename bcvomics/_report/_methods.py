"""A paragraph for a paper's methods. Each run recorded its own steps, so this only puts them in order."""

from collections.abc import Iterator

from ..core.aims import component_noun
from ..core.aims.scales.fit import Scales
from ..core.aims.sources.fit import Sources
from ..core.notices import count
from ..core.result import Result, verdict
from ..tl._found import Found
from ..tl._tables import about_the_whole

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
    "Owen and Perry 2009": (
        "Bi-cross-validation of the SVD and the nonnegative matrix factorization",
        "Ann. Appl. Stat. 3, 564-594",
    ),
    "Owen and Wang 2016": ("Bi-cross-validation for factor analysis", "Stat. Sci. 31, 119-139"),
    "Wang et al. 2017": ("Confounder adjustment in multiple hypothesis testing", "Ann. Stat. 45, 1863-1894"),
    "Wold 1978": (
        "Cross-validatory estimation of the number of components in factor and principal components models",
        "Technometrics 20, 397-405",
    ),
    "Wolf et al. 2018": ("SCANPY: large-scale single-cell gene expression data analysis", "Genome Biol. 19, 15"),
}


def paragraph(results: dict[str, Result], fits: dict[str, Found]) -> str:
    """The answers, the preparation, and then each analysis with any fit."""
    sentences = [*map(verdict, results.values())]
    sentences += dict.fromkeys(result.params.get("prepared", "") for result in results.values())
    for key, result in results.items():
        sentences += [result.params.get("methods") or _unrecorded(result), *_design(result)]
        sentences += _fit(result, fits[key]) if key in fits else []
    versions = " and ".join(dict.fromkeys(each.params.get("version", "0.3.0 or earlier") for each in results.values()))
    seeds = ", ".join(dict.fromkeys(str(each.params["random_state"]) for each in results.values()))
    return " ".join([*filter(None, sentences), f"We used bcvomics {versions}, with the random seed {seeds}."])


def references(text: str) -> list[str]:
    """The works that the paragraph cites."""
    return [f"{name[:-5]} ({name[-4:]}). {title}. {where}." for name, (title, where) in _WORKS.items() if name in text]


def _unrecorded(result: Result) -> str:
    """Releases up to 0.3.0 kept the options and the outcome, but not what was done with the rows."""
    params, (m, n) = result.params, result.params["shape"]
    recipes = [notice.text for notice in result.notices if notice.kind == "recipe"]
    run = (
        f"We gave {m:,} {params.get('rows', 'observations')} and {n:,} variables to cross-validation (after Owen and "
        f"Perry 2009), with the model {params['model']!r}, the aim {params['aim']!r} and the rule {params['rule']!r}. "
        f"It tried {result.ranks[0]} to {result.ranks[-1]} on {count(len(result.holdout_error), 'hold-out')}, and gave "
        f"{count(result.rank, component_noun(params))}."
    )
    return " ".join([*recipes, run])


def _design(result: Result) -> Iterator[str]:
    params = result.params
    yield from (f"The values were those of the {key} {params[key]!r}." for key in ("layer", "obsm") if params.get(key))
    if params.get("drop_straightliners"):
        yield "People who gave the same answer to every item were left out."
    if params.get("obs_mask") is not None:
        yield f"The analysis was given {params['shape'][0]:,} of the {len(params['obs_mask']):,} rows."
    if params.get("covariates") and "surrogates" not in params:
        yield f"The effects of {', '.join(params['covariates'])} were removed by regression."
    if params.get("n_groups"):
        by = f", by {params['groups']}" if params.get("groups") else ""
        yield f"The rows were held out in {params['n_groups']:,} whole groups{by}."


def _fit(result: Result, found: Found) -> Iterator[str]:
    if (fit := found.stored.fit).rank not in result.levels:
        yield f"We chose to fit {count(fit.rank, component_noun(result.params))} instead."
    elif fit.rank != result.rank:
        yield f"We fitted the finer level, which has {fit.rank}."
    if isinstance(fit, Sources):
        shares = ", and the shares by Poisson likelihood" if result.params["loss"] == "kl" else ""
        yield (
            "The profiles were fitted by weighted non-negative matrix factorization (Lee and Seung 1999) with a small "
            f"sparsity penalty (Hoyer 2002), as the consensus of several starts{shares}."
        )
    elif isinstance(fit, Scales):
        yield about_the_whole(found.scales.attrs)
        alpha, omega = (
            " to ".join(dict.fromkeys(f"{found.scales[name].agg(end):.2f}" for end in ("min", "max")))
            for name in ("alpha", "omega")
        )
        yield f"Alpha (Cronbach 1951) was {alpha}, and omega (McDonald 1999) was {omega}."
