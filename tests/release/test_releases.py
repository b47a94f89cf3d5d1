"""Whatever a release promised, in the files that record.py wrote, still holds."""

import json
import re
import runpy
from dataclasses import fields
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
import zarr

import bcvomics as bcv

HERE = Path(__file__).parent
today = runpy.run_path(str(HERE / "record.py"))
# These defaults became None, so that an aim can tell a choice from none. Under the default aim None is False.
NOW_NONE = {("cross_validate", "whiten"), ("tl.rank", "whiten")}


@pytest.fixture(params=sorted(path.stem for path in HERE.glob("*.json")))
def version(request):
    return request.param


@pytest.fixture
def promised(version):
    return json.loads((HERE / f"{version}.json").read_text())


def test_every_name_and_parameter_is_still_there(promised):
    assert set(promised["names"]) <= set(bcv.__all__)
    assert [field.name for field in fields(bcv.Result)][: len(promised["result"])] == promised["result"]
    for name, before in promised["functions"].items():
        now = today["parameters"](today["functions"]()[name])
        for position, (parameter, kind, default) in enumerate(before):
            entry = [parameter, kind, "None" if (name, parameter) in NOW_NONE else default]
            assert entry in now if kind == "KEYWORD_ONLY" else entry == now[position], (name, parameter)
        known = {parameter for parameter, _, _ in before}
        assert all("_empty" not in default for parameter, _, default in now if parameter not in known), name


def test_every_flag_is_still_there(promised):
    now = today["flags"]()
    for command, flags in promised["flags"].items():
        for flag, before in flags.items():
            assert now[command][flag]["switch"] == before["switch"], (command, flag)
            assert set(before["choices"]) <= set(now[command][flag]["choices"]), (command, flag)


def test_every_json_key_keeps_its_type(promised, tmp_path):
    today["write_inputs"](tmp_path)
    now = today["json_types"](tmp_path)
    for command, types in promised["json"].items():
        assert {key: now[command].get(key) for key in types} == types


@pytest.fixture
def stored(version):
    return ad.read_h5ad(HERE / f"{version}.h5ad")


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_every_stored_result_opens_whole_and_plots(stored, store):
    if store == "zarr":
        # The encoding is that of a store on disk, without the cost of thousands of small files.
        with ad.settings.override(allow_write_nullable_strings=True):
            stored.write_zarr(copy := zarr.storage.MemoryStore())
        stored = ad.read_zarr(copy)
    keys = [key for key, record in stored.uns.items() if "holdout_error" in record]
    assert len(keys) >= 8
    for key in keys:
        record, result = stored.uns[key], bcv.tl.result(stored, key)
        for name in set(record) - {"params", "format_version", "notices", "stability"}:
            np.testing.assert_array_equal(getattr(result, name), record[name])
        for name, value in record.get("stability", {}).items():
            np.testing.assert_array_equal(getattr(result.stability, name), value)
        for name, value in record["params"].items():
            np.testing.assert_equal(result.params[name], value)
        assert result.params["aim"] == record["params"].get("aim", "predict")
        assert f"Rank {result.rank} " in repr(result)
        title = bcv.pl.rank(stored, key=key, show=False).get_title()
        aim, model = result.params["aim"], result.params["model"]
        noun = {"themes": "topic" if model == "nmf" else "scale", "sources": "source"}.get(
            aim, "component|cluster|term"
        )
        counted = result.params.get("surrogates", {}).get("n_detected", result.rank)
        assert re.fullmatch(rf"{counted} (principal |NMF )?({noun})s?", title)
    assert bcv.pl.compare(stored, show=False).get_ylabel() == "singular value"
    assert len(bcv.tl.top_features(stored, 2)) == 2 * stored.uns["bcv"]["rank"]
    if "bcv_by" in stored.uns:
        assert len(bcv.pl.rank_by(stored, return_fig=True).axes) == 2
        assert len(bcv.pl.components(stored, show=False).get_yticks()) == stored.uns["bcv"]["rank"]
        assert bcv.pl.loadings(stored, key="scales", show=False).get_xlabel() == "scale"
        assert len(bcv.pl.topics(stored, key="topics", show=False).patches) == stored.obsm["X_topics"].shape[1]


@pytest.mark.parametrize("key", ["bcv", "svd", "whitened"])
def test_a_stored_result_gives_the_factors_that_it_gave(stored, key):
    before = stored.obsm[f"X_{key}"] @ stored.varm[f"{key}_loadings"].T
    bcv.tl.factorize(stored, key=key)
    np.testing.assert_allclose(stored.obsm[f"X_{key}"] @ stored.varm[f"{key}_loadings"].T, before, atol=1e-5)


def test_under_gaps_the_loadings_are_the_same_and_the_scores_are_shrunk(stored, version):
    """A row's scores follow from the loadings and that row alone. Up to 0.2.0 they were plain least squares."""
    scores, loadings = stored.obsm["X_gaps"].copy(), stored.varm["gaps_loadings"].copy()
    bcv.tl.factorize(stored, key="gaps")
    np.testing.assert_allclose(stored.varm["gaps_loadings"], loadings, atol=1e-5)
    ridge, fitted = stored.uns["gaps_factors"]["ridge"], loadings.any(axis=1)
    for row, before, now in zip(stored.layers["gaps"], scores, stored.obsm["X_gaps"], strict=True):
        seen = fitted & ~np.isnan(row)
        gram, sums = (
            loadings[seen].T @ loadings[seen],
            (row - stored.var["gaps_mean"].to_numpy())[seen] @ loadings[seen],
        )
        if version in ("0.1.0", "0.2.0"):
            np.testing.assert_allclose(before, np.linalg.solve(gram, sums), atol=0.01 * np.abs(scores).max())
        else:
            np.testing.assert_allclose(before, now, atol=1e-4)
        np.testing.assert_allclose(now, np.linalg.solve(gram + np.diag(ridge), sums) * (1 + ridge), atol=1e-4)


def test_the_same_call_gives_the_same_curve(stored):
    bcv.tl.rank(stored, key_added="again")
    np.testing.assert_allclose(stored.uns["again"]["holdout_error"], stored.uns["bcv"]["holdout_error"], rtol=1e-8)
    assert stored.uns["bcv_recipe"]["summary"] in list(stored.uns["again"]["notes"])


def test_a_result_turns_into_json_as_its_arrays_do(stored):
    result = bcv.tl.result(stored)
    loaded = json.loads(json.dumps(vars(result), default=lambda array: array.tolist()))
    assert [notice["text"] for notice in loaded["notices"]] == loaded["notes"] == result.notes != []


def test_components_describes_the_stored_fit_and_no_fresh_one(stored):
    stored.obsm["X_bcv"], stored.varm["bcv_loadings"] = (
        stored.obsm["X_bcv"][:, ::-1],
        stored.varm["bcv_loadings"][:, ::-1],
    )
    stored.obs["first"] = stored.obsm["X_bcv"][:, 0]
    assert bcv.tl.components(stored, "first")["r2_first"][0] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_the_top_documents_of_earlier_topics_take_a_refit():
    stored = ad.read_h5ad(HERE / "0.2.0.h5ad")
    with pytest.raises(ValueError, match=r"earlier release.* bcv\.tl\.factorize\(adata, key='topics'\)"):
        bcv.tl.top_documents(stored, key="topics")
    bcv.tl.factorize(stored, key="topics")
    assert set(bcv.tl.top_documents(stored, key="topics")["topic"]) == set(range(stored.uns["topics"]["rank"]))
