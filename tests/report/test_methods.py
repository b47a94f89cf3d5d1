"""The methods paragraph says what ran."""

import html
import re
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from planted_sources import tissues
from planted_themes import corpus
from scipy.ndimage import uniform_filter1d

import bcvomics as bcv
from bcvomics.core.aims.topics import counting as topics

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


@pytest.fixture
def methods(tmp_path, unrendered):
    def written(adata, key="bcv", **options):
        if options or key not in adata.uns:
            bcv.tl.rank(adata, **options)
        bcv.report(adata, tmp_path / "page.html", key=key)
        page = (tmp_path / "page.html").read_text("utf-8")
        return html.unescape(re.search(r"<h2>Methods</h2>\s*<p[^>]*>(.*?)</p>", page, re.S)[1])

    return written


def planted(shape, noise=lambda values: values):
    rng = np.random.default_rng(0)
    return rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) + noise(rng.normal(size=shape))


def test_the_version_is_the_one_that_ran(methods):
    adata = ad.AnnData(planted((60, 30)))
    assert f"bcvomics {bcv.__version__}," in methods(adata)
    adata.uns["bcv"]["params"]["version"] = "0.3.9"
    assert "bcvomics 0.3.9," in methods(adata)


def test_an_old_record_says_only_what_it_knows(methods):
    text = methods(ad.read_h5ad(Path(__file__).parents[1] / "release" / "0.2.0.h5ad"), "detected")
    assert "bcvomics 0.3.0 or earlier" in text
    assert not re.search("Johnstone|Onatski|divided by", text)


def test_copies_are_not_counted_as_rows(methods):
    X = planted((60, 30))
    text = methods(ad.AnnData(np.vstack([X, X[:20]])))
    assert "In the 60 observations" in text
    assert "We left out 20 rows that repeated others." in text


def test_a_sample_of_each_half_is_called_that(methods, monkeypatch):
    adata, options = ad.AnnData(corpus(3)[0]), {"model": "nmf", "aim": "themes", "max_rank": 4}
    assert "weights of each half, and tested on the other" in methods(adata, **options)
    monkeypatch.setattr(topics, "_MOST_RETAINED", 120)
    monkeypatch.setattr(topics, "_MOST_HELD", 60)
    assert "of 120 documents of each half, and tested on 60 documents of the other" in methods(adata, **options)


@pytest.mark.parametrize(
    ("X", "rule"),
    [
        (planted((200, 100)), "Johnstone"),
        (planted((200, 300), lambda values: uniform_filter1d(values, 9, axis=1)), "Onatski"),
        (planted((200, 100)) * np.where(np.random.default_rng(1).random((200, 100)) < 0.3, np.nan, 1), None),
    ],
    ids=["independent", "shared", "gaps"],
)
def test_detection_credits_the_rule_that_decided(methods, X, rule):
    text = methods(ad.AnnData(X), aim="detect")
    assert re.findall("Johnstone|Onatski", text) == ([rule] if rule else [])
    assert "which gave 2." in text


def test_sources_end_at_the_largest_weighted_fall(methods):
    adata = ad.AnnData(tissues(5, seed=5)[0])
    text, result = methods(adata, aim="sources"), bcv.tl.result(adata)
    strengths = np.array(result.params["strengths"])[: result.params["n_real"]]
    weighted = -np.diff(np.log(strengths + 0.002)) * np.arange(1, len(strengths)) ** 0.75
    assert "the largest weighted fall" in text
    assert f"That gave {weighted.argmax() + 2}." in text
    assert "fall" not in methods(ad.AnnData(tissues(1, seed=1)[0]), aim="sources")
