"""groups= keeps each group's rows on one side of every hold-out."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_sources import tissues
from troubles import diary, documents

import bcvomics as bcv
from bcvomics.core.design import block_design, removed_from, with_groups
from bcvomics.core.engine import open_matrix
from bcvomics.core.holdouts import random_parts
from bcvomics.core.options import check_options

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning", "ignore:Observation names are not unique")


@pytest.mark.parametrize("covariates", [None, "of the group", "within groups"])
@pytest.mark.parametrize("options", [{}, {"folds": (3, 2)}, {"aim": "detect"}])
def test_no_group_is_on_both_sides(options, covariates):
    rng = np.random.default_rng(0)
    groups = rng.integers(20, size=300)
    values = {None: None, "of the group": (groups % 3).astype(str), "within groups": rng.normal(size=300)}[covariates]
    source = with_groups(open_matrix(np.zeros((300, 30)))[0], groups)
    holdouts = block_design(*removed_from(source, check_options(**options), values)[:2]).holdouts
    for each in holdouts:
        assert each.rows.n_held
        assert not set(groups[each.rows.held]) & set(groups[each.rows.kept])
        assert covariates != "of the group" or set(groups[each.rows.kept] % 3) == {0, 1, 2}


def test_groups_of_unequal_size_are_dealt_into_like_parts():
    groups = np.repeat(np.arange(30), np.arange(1, 31))
    parts = random_parts(len(groups), 4, np.random.default_rng(0), groups)
    assert sorted(np.concatenate(parts)) == list(range(len(groups)))
    assert sum(len(set(groups[part])) for part in parts) == 30
    assert np.ptp(list(map(len, parts))) <= 30


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("aim", ["predict", "detect"])
def test_each_donors_own_profile_is_not_counted(aim, gaps):
    rng = np.random.default_rng(0)
    donors = np.repeat(np.arange(12), 25)
    X = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 150)) + rng.normal(size=(300, 150))
    X += 0.7 * rng.normal(size=(12, 150))[donors]
    assert bcv.cross_validate(X, aim=aim).rank > 10
    X[rng.random(X.shape) < gaps] = np.nan
    assert bcv.cross_validate(X, aim=aim, groups=donors).rank == 3


def test_sources_and_topics_take_groups():
    rng = np.random.default_rng(0)
    X = np.repeat(tissues(3, 0, 12, 500)[0] * rng.lognormal(0, 0.3, (12, 500)), 4, axis=0)
    result = bcv.cross_validate(X * rng.lognormal(0, 0.05, X.shape), aim="sources", groups=np.arange(48) // 4)
    assert (result.levels, result.rank_1se) == ([3], 3)
    corpus = bcv.text.vectorize(pd.DataFrame({"text": documents(120, 0), "author": np.arange(120) // 6}))
    bcv.tl.rank(corpus, "nmf", aim="themes", groups="author")
    assert "held out in 20 whole groups by 'author'" in repr(bcv.tl.result(corpus))
    assert corpus.uns["bcv"]["rank"] == 3


def test_the_advice_for_repeated_names_works_in_python():
    X = diary(0).rename_axis(None).rename(index=str)
    adata = ad.AnnData(X.astype(float))
    bcv.tl.rank(adata, aim="themes")
    (notice,) = (each for each in bcv.tl.result(adata).notices if each.kind == "repeated_people")
    bcv.tl.rank(adata, aim="themes", **notice.remedies[0])
    assert adata.uns["bcv"]["rank"] == 0
    assert "groups=X.index" in repr(bcv.cross_validate(X, aim="themes")).replace("\n    ", " ")
    assert bcv.cross_validate(X, aim="themes", groups=X.index).rank == 0
    adata.obs["half"] = ["first"] * 280 + ["second"] * 280
    assert bcv.tl.rank_by(adata, "half", groups="obs_names")["rank"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.zeros(560)}, "one of the `groups`"),
        ({"groups": np.arange(9)}, "one label for each"),
        ({"groups": [None, *range(559)]}, "no label for 1 row"),
        ({"rotate": True}, "mixes all rows"),
        ({"folds": "speckled"}, "cells of every row"),
        ({"folds": (50, 2)}, "these 40 groups"),
        ({"covariates": (np.arange(560) // 14).astype(str)}, "an effect for nearly each"),
    ],
)
def test_what_cannot_keep_groups_whole_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bcv.cross_validate(diary(0).to_numpy(), **{"groups": np.arange(560) // 14} | options)
