"""mvfa.SIFA within scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_selector
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from toy import RANKS, toy, with_gaps

import mvfa

DS = with_gaps(toy(120), 0.2).assign_coords(site=("sample", ["east", "west"] * 60))
TABLE = pd.concat([DS[name].to_pandas() for name in ("a", "b")], axis=1)
TABLE = TABLE.assign(x=DS["x"].values[:, 0], y=DS["x"].values[:, 1], site=DS["site"].values)
COLUMNS = {
    "views": {"a": slice("a0", "a11"), "b": make_column_selector("^b")},
    "covariates": ["x", "y", "site"],
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([mvfa.SIFA(ranks=1, n_starts=1)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_the_estimator_gives_the_fit_of_the_accessor():
    model = mvfa.SIFA(**COLUMNS, ranks=RANKS).set_output(transform="pandas")
    factors, expected = model.fit_transform(TABLE), DS.sifa.fit(["x", "site"], ranks=RANKS)
    np.testing.assert_allclose(factors, expected.factors, atol=1e-8)
    assert list(factors) == ["joint_1", "a_1", "a_2", "b_1"]
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(restored.score(TABLE), expected.log_likelihood / 120)


def test_grid_search_and_pipelines_split_the_covariates():
    grid = {"ranks": [(1, 1, 0), (1, 2, 1), (2, 4, 3)]}
    search = GridSearchCV(mvfa.SIFA(**COLUMNS, n_starts=1), grid, cv=3, error_score="raise")
    assert search.fit(TABLE).best_params_ == {"ranks": (1, 2, 1)}
    target = search.transform(TABLE)[:, 0]
    pipeline = make_pipeline(search.best_estimator_, LinearRegression())
    assert cross_val_score(pipeline, TABLE, target, cv=3).min() > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["age"]}, "no columns 'age'"),
        ({"covariates": ["x"]}, "non-numeric columns 'site'"),
        ({"views": {"a": [0, 1, 2]}, "covariates": [2]}, "'a2' are used twice"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvfa.SIFA(**options).fit(TABLE)


def test_the_names_of_the_inputs_are_checked():
    model = mvfa.SIFA(**COLUMNS, ranks=(1, 1, 0), n_starts=1).fit(TABLE)
    assert model.get_feature_names_out(list(TABLE)).tolist() == ["joint_1", "a_1"]
    with pytest.raises(ValueError, match="input_features"):
        model.get_feature_names_out(list(TABLE)[::-1])
    unnamed = mvfa.SIFA(ranks={"view": 1}, n_starts=1).fit(TABLE.select_dtypes(float).to_numpy())
    with pytest.raises(ValueError, match="input_features should have length"):
        unnamed.get_feature_names_out(["x0"])
