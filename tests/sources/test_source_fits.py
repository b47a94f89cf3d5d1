"""The shares, profiles and counts of sources; their matches in a reference; and their plots."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from planted_sources import catalogue, matched_cosines, programs, spectra, tissues
from scipy.optimize import nnls

import bcvomics as bcv
from bcvomics.cli import main
from bcvomics.core.linalg.matching import unit_rows
from bcvomics.core.mutations import TYPES, mutation_types


def fitted(X, names=None, **options):
    adata = ad.AnnData(X, var=None if names is None else pd.DataFrame(index=names))
    bcv.tl.rank(adata, aim="sources", **options)
    bcv.tl.factorize(adata)
    return adata


PLANTED = {
    "tissues": lambda: tissues(4, seed=3, n_genes=800),
    "catalogue": lambda: catalogue(6, seed=3),
    "spectra": lambda: spectra(3, seed=3),
    "programs": lambda: programs(6, seed=3, n_cells=1000, n_genes=600),
}


@pytest.mark.parametrize("kind", PLANTED)
def test_the_planted_sources_come_back_with_any_seed(kind):
    X, shares, profiles = PLANTED[kind]()
    before = X.copy()
    adata, other = fitted(X), fitted(X, random_state=7)
    found = adata.varm["bcv_loadings"].T
    assert matched_cosines(profiles, found).min() > 0.95
    assert matched_cosines(shares.T, adata.obsm["X_bcv"].T, centred=True).min() > 0.9
    assert matched_cosines(found, other.varm["bcv_loadings"].T).min() > 0.999
    np.testing.assert_allclose([*found.sum(axis=1), *adata.obsm["X_bcv"].sum(axis=1)], 1)
    assert min(found.min(), adata.obsm["X_bcv"].min()) >= 0
    assert abs(X - before).max() == 0


def test_the_shares_are_a_weighted_non_negative_regression():
    adata = fitted(tissues(3, seed=0, n_genes=300)[0])
    scales = adata.var["bcv_noise_scale"].to_numpy()
    amounts = np.array([nnls(adata.varm["bcv_loadings"] / scales[:, None], row / scales)[0] for row in adata.X])
    np.testing.assert_allclose(adata.obsm["X_bcv"], amounts / amounts.sum(axis=1, keepdims=True), atol=1e-8)
    assert "bcv_counts" not in adata.obsm


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_counts_add_up_to_each_total_and_allow_for_gaps(loss):
    X = catalogue(3, seed=0)[0]
    adata = fitted(X, loss=loss)
    np.testing.assert_allclose(adata.obsm["bcv_counts"].sum(axis=1), X.sum(axis=1))
    new = ad.AnnData(np.where(np.arange(96) % 4 == 0, np.nan, X))
    bcv.tl.project(new, adata)
    assert np.median(new.obsm["bcv_counts"].sum(axis=1) / X.sum(axis=1)) == pytest.approx(1, abs=0.02)


def test_counts_go_with_their_fit_but_the_users_own_stay():
    adata = fitted(catalogue(3, seed=0)[0])
    bcv.tl.rank(adata, "svd", max_rank=20, whiten=True)
    bcv.tl.factorize(adata)
    assert "bcv_counts" not in adata.obsm
    adata.obsm["bcv_counts"] = np.ones((adata.n_obs, 2))
    bcv.tl.factorize(adata)
    assert "bcv_counts" in adata.obsm


def test_markers_are_specific_and_not_merely_abundant():
    rng = np.random.default_rng(0)
    profiles = np.hstack((np.full((3, 5), 300.0), 1 + 30 * np.kron(np.eye(3), np.ones(5)), np.ones((3, 80))))
    profiles[0, :5] *= 1.3
    names = [f"{group}{at}" for group in ("house", "a", "b", "c") for at in range(5)] + list(map(str, range(80)))
    top = bcv.tl.top_features(fitted(rng.poisson(5 * rng.dirichlet([0.3] * 3, 200) @ profiles), names), 5)
    assert sorted(top.groupby("component")["feature"].agg(lambda each: "".join(each.str[0]))) == [
        "a" * 5,
        "b" * 5,
        "c" * 5,
    ]


SPELLINGS = ["{0}[{1}>{2}]{3}", "{1}>{2}:{0}{1}{3}", "{1}>{2}_{0}{1}{3}", "{0}{1}{3}>{0}{2}{3}", "{0}{1}{3}{2}"]
SPELLINGS += ["{1}{2} {0}.{3}", "{0}.{1}.{2}.{3}"]


def spelled(form):
    return [form.format(*name[::2]) for name in TYPES]


@pytest.mark.parametrize("form", SPELLINGS)
def test_mutation_types_are_known_in_every_spelling(form):
    assert mutation_types(spelled(form)) == TYPES


def test_other_names_are_not_mutation_types():
    assert mutation_types(["T[G>A]C"]) == ["G[C>T]A"]
    assert not any(map(mutation_types, (["GATA", "ACTB"], ["A[C>T]G", "A[C>T]G"], ["A[C>C]G"], [])))


@pytest.fixture(scope="module")
def signatures():
    X, _, profiles = catalogue(4, seed=1)
    decoys = np.random.default_rng(0).dirichlet(np.full(96, 0.3), 5)
    known = pd.DataFrame(np.vstack((decoys, profiles)).T, TYPES, [f"SBS{at}" for at in range(9)])
    return fitted(X, spelled(SPELLINGS[1])), known.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "layout",
    [
        lambda table: table,
        lambda table: table.T,
        lambda table: table.rename_axis("Type").reset_index(),
        lambda table: table.T.rename_axis("Signature").reset_index(),
        lambda table: ad.AnnData(table.T),
    ],
)
def test_each_source_is_matched_in_a_reference_of_any_layout(signatures, layout, tmp_path):
    adata, known = signatures[0].copy(), signatures[1]
    table = bcv.tl.components(adata, reference=layout(known))
    assert sorted(table["match"]) == ["SBS5", "SBS6", "SBS7", "SBS8"]
    own, theirs = adata.varm["bcv_loadings"][:, 0], known.loc[TYPES, table["match"][0]]
    assert table["cosine"][0] == pytest.approx(own @ theirs / np.linalg.norm(own) / np.linalg.norm(theirs))
    assert table["recurrence"].min() > 0.9
    adata.write_h5ad(tmp_path / "fit.h5ad")
    stored = ad.read_h5ad(tmp_path / "fit.h5ad")
    assert bcv.pl.profiles(stored, show=False)[0].get_title("left").startswith(f"source 0: {table['match'][0]} (")
    assert any(text.get_text().startswith("SBS") for text in bcv.pl.components(stored, show=False).texts)


def test_a_source_is_named_as_a_mixture_of_known_profiles_or_as_no_match():
    X, _, profiles = catalogue(3, seed=1)
    # The first source is two known profiles, which are its two halves. The last is unknown.
    halves = profiles[0] * (np.arange(96) % 2 == np.arange(2)[:, None])
    decoys = np.random.default_rng(0).dirichlet(np.full(96, 0.3), 20)
    known = pd.DataFrame(np.vstack((7 * halves, profiles[1], decoys)).T, TYPES).add_prefix("S")
    known.iloc[:5, -1] = np.nan
    table = bcv.tl.components(adata := fitted(X, TYPES), reference=known)
    first, second, third = table["mixture"][np.argmax(profiles @ unit_rows(adata.varm["bcv_loadings"].T).T, axis=1)]
    shares = {name: float(share) for share, name in map(str.split, first.split(" + "))}
    assert shares == pytest.approx(dict(zip(("S0", "S1"), halves.sum(axis=1), strict=True)), abs=0.03)
    assert (second, third) == ("S2", "no match")
    titles = [panel.get_title("left") for panel in bcv.pl.profiles(adata, show=False)]
    assert sum(f": {first} (cosine " in title or title.endswith(": no match") for title in titles) == 2


def test_tab_separated_tables_of_a_catalogue_have_sigprofilers_layout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = catalogue(3, seed=1)[0]
    pd.DataFrame(X, columns=spelled(SPELLINGS[1])).rename(index="T{}".format).T.to_csv("catalogue.csv")
    command = "rank catalogue.csv --transpose --aim sources --profiles {0} --counts counts_{0}"
    assert [main(command.format(name).split()) for name in ("own.csv", "theirs.txt")] == [0, 0]
    profiles, counts = (pd.read_csv(name, sep="\t", index_col=0) for name in ("theirs.txt", "counts_theirs.txt"))
    assert (profiles.index.name, profiles.index.tolist()) == ("MutationType", sorted(TYPES))
    np.testing.assert_array_equal(profiles.loc[TYPES], pd.read_csv("own.csv", index_col=0))
    assert (counts.index.name, counts.columns.tolist()) == ("Samples", profiles.columns.tolist())
    np.testing.assert_allclose(counts.sum(axis=1), X.sum(axis=1))


def test_wavelengths_match_as_numbers_and_draw_as_a_line():
    X, _, profiles = spectra(2, seed=0)
    adata = fitted(X, [f"{at}.0" for at in range(900, 500, -1)])
    table = bcv.tl.components(adata, reference=pd.DataFrame(profiles.T, range(900, 500, -1), ["fat", "water"]))
    assert sorted(table["match"]) == ["fat", "water"]
    panel = bcv.pl.profiles(adata, show=False)[0]
    assert panel.get_xlim() == (900, 501)
    np.testing.assert_allclose(panel.lines[0].get_ydata()[::-1], adata.varm["bcv_loadings"][:, 0])


def test_a_reference_of_other_variables_is_refused(signatures):
    with pytest.raises(ValueError, match="has numbers for 0 of the variables"):
        bcv.tl.components(signatures[0], reference=signatures[1].reset_index(drop=True))
    with pytest.raises(TypeError, match="Read a file"):
        bcv.tl.components(signatures[0], reference="cosmic.txt")


def test_mutations_are_drawn_in_the_usual_order_and_colours():
    order = np.random.default_rng(0).permutation(96)
    adata = fitted(catalogue(2, seed=0)[0][:, order], np.array(spelled(SPELLINGS[3]))[order])
    bars = bcv.pl.profiles(adata, show=False)[1].patches
    np.testing.assert_allclose(np.array([bar.get_height() for bar in bars])[order], adata.varm["bcv_loadings"][:, 1])
    assert [to_hex(bar.get_facecolor()) for bar in bars[31:33]] == ["#010101", "#e32926"]


def test_shares_are_drawn_by_sample_and_by_group(signatures):
    adata = signatures[0].copy()
    adata.obs["site"] = ["$a_$", "b", "c"] * 50
    axes = bcv.pl.shares(adata, "site", show=False)
    axes.figure.canvas.draw()
    heights = np.reshape([bar.get_height() for bar in axes.patches], (4, 3)).T
    np.testing.assert_allclose(heights, bcv.tl.shares_by(adata, "site"))
    assert bcv.pl.shares(adata, show=False).get_xlabel() == "150 samples, sorted by their main source"
    assert bcv.pl.rank(adata, show=False).get_title() == "4 sources"
