"""A stored fit gives any row the scores that it would have had among the fitted ones."""

import json
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from planted_themes import BINARY, corpus, questionnaire
from scipy import sparse

import bcvomics as bcv

RELEASES = Path(__file__).parents[1] / "release"
# Some of these small fits draw advice, which other tests check.
quietly = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


def planted(n=150, p=60, seed=0):
    """Three positive components in unequal noise, with a batch and an age that shift every column."""
    rng = np.random.default_rng(seed)
    obs = pd.DataFrame({"batch": pd.Categorical(rng.choice(list("abc"), n)), "age": rng.normal(40, 9, n)})
    X = rng.gamma(1, size=(n, 3)) @ rng.gamma(1, size=(3, p)) + rng.random((n, p)) * rng.uniform(0.3, 2, p)
    X += rng.random((3, p))[obs["batch"].cat.codes] + np.outer(obs["age"], rng.random(p)) / 50
    return ad.AnnData(X, obs.rename(index=str), pd.DataFrame(index=[f"g{j}" for j in range(p)]))


def gappy(adata, share=0.05):
    adata.X[np.random.default_rng(1).random(adata.shape) < share] = np.nan
    return adata


def whitened(adata):
    bcv.pp.whiten(adata)
    return adata


def thinned(adata):
    adata.X = sparse.csr_matrix(np.where(adata.X > 4, adata.X, 0))
    return adata


def moved(adata):
    adata.layers["kept"], adata.obsm["embedding"], adata.raw = adata.X.copy(), adata.X[:, :20].copy(), adata
    adata.var["wanted"] = np.arange(adata.n_vars) % 3 > 0
    return adata[:, 10:].copy()


BOTH = ["batch", "age"]
CASES = {
    "pca": (planted, {}),
    "pca sparse": (lambda: thinned(planted()), {}),
    "pca gaps": (lambda: gappy(planted()), {}),
    "pca many gaps": (lambda: gappy(planted(), 0.3), {}),
    "pca covariates": (planted, {"covariates": BOTH}),
    "pca gaps covariates": (lambda: gappy(planted()), {"covariates": BOTH}),
    "pca whiten": (planted, {"whiten": True}),
    "pca whitened before": (lambda: whitened(planted()), {}),
    "pca rotated": (planted, {"rotate": True}),
    "pca mask": (lambda: moved(planted()), {"mask_var": "wanted"}),
    "pca layer": (lambda: moved(planted()), {"layer": "kept"}),
    "pca raw": (lambda: moved(planted()), {"use_raw": True}),
    "pca obsm": (lambda: moved(planted()), {"obsm": "embedding"}),
    "svd": (planted, {"model": "svd"}),
    "svd gaps": (lambda: gappy(planted()), {"model": "svd"}),
    "svd whiten": (planted, {"model": "svd", "whiten": True}),
    "sources": (planted, {"aim": "sources"}),
    "sources gaps": (lambda: gappy(planted()), {"aim": "sources"}),
    "sources sparse kl": (lambda: thinned(planted()), {"aim": "sources", "loss": "kl"}),
    "sources mask": (lambda: moved(planted()), {"aim": "sources", "mask_var": "wanted"}),
    "detect": (planted, {"aim": "detect"}),
    "detect sparse": (lambda: thinned(planted()), {"aim": "detect"}),
    "detect gaps covariates": (lambda: gappy(planted()), {"aim": "detect", "covariates": BOTH}),
    "nmf": (planted, {"model": "nmf"}),
    "nmf gaps": (lambda: gappy(planted()), {"model": "nmf"}),
    "nmf kl": (planted, {"model": "nmf", "loss": "kl"}),
    "nmf whitened before": (lambda: whitened(planted()), {"model": "nmf"}),
    "kmeans": (planted, {"model": "kmeans"}),
    "sdd": (planted, {"model": "sdd"}),
    "scales": (lambda: ad.AnnData(questionnaire(3, n=300)[0]), {"aim": "themes"}),
    "scales gaps": (lambda: gappy(ad.AnnData(questionnaire(3, n=300)[0])), {"aim": "themes"}),
    "scales binary": (lambda: ad.AnnData(questionnaire(3, n=400, cuts=BINARY)[0]), {"aim": "themes"}),
    "topics": (lambda: ad.AnnData(corpus(3, n=150)[0]), {"aim": "themes", "model": "nmf"}),
}


@cache
def fitted(case):
    make, options = CASES[case]
    bcv.tl.rank(adata := make(), max_rank=4, n_jobs=1, **options)
    bcv.tl.factorize(adata, rank=3)
    return adata


def reopened(adata, folder, store="h5ad"):
    with ad.settings.override(allow_write_nullable_strings=True):
        getattr(adata.copy(), f"write_{store}")(folder / f"fit.{store}")
    return getattr(ad, f"read_{store}")(folder / f"fit.{store}")


def scores_of(new, reference, **options):
    return bcv.tl.project(new, reference, copy=True, **options).obsm["X_" + options.get("key", "bcv")]


def assert_same(scores, expected, tolerance=1e-6):
    np.testing.assert_allclose(scores, expected, atol=tolerance * np.abs(expected).max())


@quietly
@pytest.mark.parametrize("case", CASES)
def test_the_fitted_rows_get_their_stored_scores_from_a_file(case, tmp_path):
    reference, new = reopened(fitted(case), tmp_path), CASES[case][0]()
    before = new.X.copy()
    bcv.tl.project(new, reference)
    assert_same(new.obsm["X_bcv"], reference.obsm["X_bcv"])
    for slot in {"bcv_cluster", "bcv_theme"}.intersection(reference.obs):
        assert new.obs[slot].tolist() == reference.obs[slot].tolist()
    np.testing.assert_array_equal(*(X.toarray() if sparse.issparse(X) else X for X in (new.X, before)))
    empty = list(new.obs_names[~(before.toarray() if sparse.issparse(before) else before).any(axis=1)])
    said = [(each["kind"], each["concerns"]) for each in json.loads(new.uns["bcv_projection"]["notices"])]
    assert said == ([("empty_rows", empty)] if empty else [])
    np.testing.assert_allclose(new.obs["bcv_explained"], reference.obs["bcv_explained"], atol=1e-6)
    assert_same(reopened(new, tmp_path).obsm["X_bcv"], new.obsm["X_bcv"])


@quietly
@pytest.mark.parametrize("case", ["detect gaps covariates", "nmf kl", "sdd", "scales", "topics"])
def test_a_fit_in_zarr_is_the_same(case, tmp_path):
    assert_same(scores_of(CASES[case][0](), reopened(fitted(case), tmp_path, "zarr")), fitted(case).obsm["X_bcv"])


@quietly
@pytest.mark.parametrize("case", CASES)
def test_a_row_s_scores_do_not_depend_on_its_company_or_the_order_of_the_variables(case):
    reference, new = fitted(case), CASES[case][0]()
    for rows in ([7], [9, 3, 3], slice(20, 90)):
        with ad.settings.override(check_uniqueness=False):
            assert_same(scores_of(new[:, ::-1].copy()[rows].copy(), reference), reference.obsm["X_bcv"][rows])


def test_scores_are_the_literal_projection_less_the_covariates_effects():
    whole = planted(200)
    reference, new = whole[:150].copy(), whole[150:].copy()
    bcv.tl.rank(reference, covariates=BOTH)
    bcv.tl.factorize(reference, rank=3)
    design = pd.get_dummies(whole.obs).to_numpy(float)
    left = whole.X - design @ np.linalg.lstsq(design[:150], reference.X, rcond=None)[0]
    axes = np.linalg.svd(left[:150])[2][:3].T
    assert_same(scores_of(new, reference) @ reference.varm["bcv_loadings"].T, left[150:] @ axes @ axes.T)


@quietly
@pytest.mark.parametrize("case", ["pca", "detect", "svd", "nmf", "nmf kl"])
def test_a_variable_that_is_absent_is_a_gap_and_an_extra_one_is_nothing(case):
    reference, blanked = fitted(case), planted()
    new = ad.concat([planted()[:, 12:], ad.AnnData(np.full((150, 4), 1e3))], axis=1)
    with pytest.warns(bcv.BCVWarning, match="48 of the fit's 60 variables .* other 12"):
        bcv.tl.project(new, reference)
    assert new.uns["bcv_projection"]["n_matched"] == 48
    blanked.X[:, :12] = np.nan
    assert_same(new.obsm["X_bcv"], scores_of(blanked, reference), 1e-3)
    # Zeros in their place would shrink the scores by a fifth.
    error = np.linalg.norm(new.obsm["X_bcv"] - reference.obsm["X_bcv"]) / np.linalg.norm(reference.obsm["X_bcv"])
    assert error < 0.1


@quietly
def test_a_batch_that_the_reference_never_had_gets_the_average_effect():
    reference, new = fitted("pca covariates"), planted()[:4].copy()
    each = [scores_of(ad.AnnData(new.X, new.obs.assign(batch=level), new.var), reference) for level in "abc"]
    new.obs["batch"] = "d"
    with pytest.warns(bcv.BCVWarning, match="In 4 rows, the covariate 'batch'"):
        scores = scores_of(new, reference)
    assert_same(scores, np.average(each, axis=0, weights=reference.obs["batch"].value_counts(sort=False)))


@quietly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ["detect gaps covariates", "nmf"])
def test_every_container_gives_the_same_scores(case, kind, tmp_path, small_blocks):
    reference = fitted(case)
    new = contained(reference.X, kind, tmp_path, reference.obs)
    new.var_names = reference.var_names
    container = type(new.X)
    bcv.tl.project(new, reference)
    assert_same(new.obsm["X_bcv"], reference.obsm["X_bcv"])
    assert type(new.X) is container


@quietly
@pytest.mark.parametrize(
    ("case", "spoil", "message"),
    [
        ("pca", lambda new: new[:, :29].copy(), "Only 29 of the fit's 60 variables .* more of them"),
        ("pca", lambda new: new.T.copy(), "Only 0 of .* 'g0'"),
        ("pca", lambda new: new[:0].copy(), "no rows"),
        ("pca", lambda new: ad.AnnData(np.where(new.X > 9, np.inf, new.X), var=new.var), "infinite"),
        ("nmf", lambda new: ad.AnnData(new.X - 1, var=new.var), "non-negative"),
        ("pca covariates", lambda new: ad.AnnData(new.X, var=new.var), "effect of 'batch'"),
        ("pca covariates", lambda new: ad.AnnData(new.X, new.obs.assign(age="old"), new.var), "not numbers"),
        ("pca layer", lambda new: new, "layer 'kept'"),
        ("pca obsm", lambda new: new, "Put the same embedding"),
    ],
)
def test_unsuitable_data_is_refused_and_left_as_it_was(case, spoil, message):
    new = spoil(planted())
    with pytest.raises(ValueError, match=message):
        bcv.tl.project(new, fitted(case))
    assert not [*new.obsm, *new.uns]


def test_a_reference_without_a_fit_is_told_what_to_run():
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.factorize"):
        bcv.tl.project(planted(), planted())


@quietly
@pytest.mark.parametrize(
    ("value", "message"), [(-99, "from 0 to 4, but the new data also has -99"), (np.nan, "in 1 row")]
)
def test_codes_and_blank_rows_among_new_answers_are_named(value, message):
    new = CASES["scales"][0]()
    new.X[250] = value
    with pytest.warns(bcv.BCVWarning, match=message):
        bcv.tl.project(new, fitted("scales"))
    with pytest.raises(ValueError, match="The fit is in the reference"):
        bcv.tl.scales(new)


@quietly
def test_values_on_another_scale_are_noticed():
    new = planted()
    new.X = np.rint(np.expm1(new.X / 3))
    with pytest.warns(bcv.BCVWarning, match="unlike the reference's"):
        bcv.tl.project(new, fitted("pca"))


@quietly
def test_a_reference_keeps_its_fit_when_its_variables_are_reordered_or_renamed():
    reference, new = fitted("detect")[:5, ::-1].copy(), planted()
    reference.var_names, new.var_names = reference.var_names.str.upper(), new.var_names.str.upper()
    assert_same(scores_of(new, reference), fitted("detect").obsm["X_bcv"])


@quietly
def test_projected_scores_replace_a_fit_of_the_same_name_and_no_other():
    new = fitted("kmeans").copy()
    bcv.tl.project(new, fitted("pca"), key_added="other")
    assert {"bcv_cluster", "X_other"} <= {*new.obs, *new.obsm}
    bcv.tl.project(new, fitted("pca"))
    assert not {"bcv_cluster", "bcv_loadings", "bcv_factors"} & {*new.obs, *new.varm, *new.uns}


@quietly
@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_fits_of_earlier_releases_are_applied_or_ask_for_a_refit(version):
    stored = ad.read_h5ad(RELEASES / f"{version}.h5ad")
    for key in [name.removesuffix("_factors") for name in stored.uns if name.endswith("_factors")]:
        if key in ("sdd", "whitened", "detected", "topics"):
            with pytest.raises(ValueError, match="needs a refit"):
                scores_of(stored, stored, key=key)
            bcv.tl.factorize(stored, key=key)
        known = np.isfinite(before := stored.obsm[f"X_{key}"]).all(axis=1)
        # Those releases left an iterative fit's scores where it stopped, and did not shrink them under gaps.
        assert_same(scores_of(stored, stored, key=key)[known], before[known], 0.05 if key in ("gaps", "nmf") else 1e-4)


@quietly
def test_a_fit_of_the_last_release_gives_its_scores_and_says_why_it_gives_no_p_value():
    stored = ad.read_h5ad(RELEASES / "0.3.0.h5ad")
    for key in [name.removesuffix("_factors") for name in stored.uns if name.endswith("_factors")]:
        with pytest.warns(bcv.BCVWarning, match="earlier release .* no p-value"):
            new = bcv.tl.project(stored, stored, key=key, copy=True)
        known = np.isfinite(before := stored.obsm[f"X_{key}"]).all(axis=1)
        assert_same(new.obsm[f"X_{key}"][known], before[known], 1e-4)
        assert new.obs[f"{key}_fit_pvalue"].isna().all()
        assert new.obs[f"{key}_explained"].between(0, 1).mean() > 0.9
