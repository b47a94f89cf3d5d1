import numpy as np
import pytest
from reference import planted

import bcvomics as bcv
from bcvomics.core import curves, holdouts


@pytest.mark.parametrize(
    ("shape", "retained"), [((60, 90), (34, 35)), ((1000, 1000), (472, 471)), ((2700, 2000), (1090, 1089))]
)
def test_balanced_blocks_have_the_sizes_of_esabcv(shape, retained):
    assert holdouts.balanced_shape(shape) == retained


def test_balanced_blocks_leave_a_fifth_of_the_short_side():
    assert holdouts.balanced_shape((100_000, 2000))[1] == 1600
    assert holdouts.balanced_shape((38, 5000))[0] == 30


@pytest.mark.parametrize("folds", [(2, 2), (3, 5), (11, 7)])
def test_folds_hold_out_every_cell_once_a_repeat(folds):
    times_held = np.zeros((11, 7))
    made = holdouts.folded((11, 7), folds, 3, np.random.default_rng(0))
    for each in made:
        times_held[np.ix_(each.rows.held, each.columns.held)] += 1
        assert sorted([*each.rows.held, *each.rows.kept]) == list(range(11))
    assert len(made) == 3 * folds[0] * folds[1]
    assert (times_held == 3).all()


def choose(errors, rounding=0.0, centred=True):
    errors = np.array(errors, float)
    return curves.choose(np.arange(errors.shape[1]), errors, np.ones(len(errors)), rounding, centred=centred)


def test_the_standard_error_is_that_of_paired_differences():
    choices = choose([[9, 5.3, 5.0, 6], [19, 14.9, 15.0, 16], [29, 25.1, 25.0, 26]])
    np.testing.assert_allclose(choices.se, [0, 0.2 / np.sqrt(3), 0, 0], atol=1e-12)
    assert (choices.by_rule["min"], choices.by_rule["1se"]) == (2, 1)


def test_ties_at_rounding_level_go_to_the_smaller_rank():
    assert choose([[1, 3e-16, 1e-16]], rounding=1e-13).by_rule["min"] == 1


@pytest.mark.parametrize(
    ("curve", "centred", "knee"),
    [
        ([10, 7, 4, 1, 0.95, 0.9, 0.85, 0.8, 0.75], True, 3),
        ([10, 7, 4, 1, 2, 5, 90], True, 3),
        ([1000, 7, 4, 1, 0.95, 0.9, 0.85, 0.8], False, 3),
        ([1000, 7, 7.1, 7.2], False, 1),
        ([1, 1.1, 1.2], True, 0),
    ],
)
def test_the_knee(curve, centred, knee):
    assert choose([curve], centred=centred).by_rule["knee"] == knee


def test_every_rule_is_reported_whichever_is_chosen():
    X = planted((150, 100), 3) + 0.2 * planted((150, 100), 6, seed=1, noise=0)
    results = {rule: bcv.cross_validate(X, rule=rule) for rule in ("min", "1se", "knee")}
    for rule, result in results.items():
        assert result.rank == getattr(results["min"], f"rank_{rule}")
    assert results["knee"].rank == 3 < results["min"].rank


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("shape", [(7, 300), (300, 7)])
def test_the_folds_that_are_advised_for_a_small_matrix_fit_it(shape):
    # Half of such a matrix has room for fewer components than it has.
    rng = np.random.default_rng(0)
    X = rng.normal(size=(shape[0], 4)) @ rng.normal(size=(4, shape[1])) + 0.1 * rng.normal(size=shape)
    (notice,) = (each for each in bcv.cross_validate(X, "svd", folds=(2, 2)).notices if each.kind == "end_of_range")
    assert notice.remedies[0] == {"folds": (min(shape[0], 10), min(shape[1], 10))}
    assert bcv.cross_validate(X, "svd", **notice.remedies[0]).rank > 3
