"""A view that does not look Gaussian gets one warning, whose remedy ends it."""

import numpy as np
import pytest
from mixed_views import mixed

pytestmark = pytest.mark.filterwarnings("error")
DS = mixed(80, (60, 20), spread=0.3)
Y = DS["a"]
AMOUNTS = 2 ** (Y / 2 + 12)
CASES = {
    "have not been logged": AMOUNTS,
    "add up to a constant, 100": 100 * (Y + 40) / (Y + 40).sum("a_id"),
    "among its low values": (Y - Y.mean("sample") * 0.8).where(lambda y: y > -1),
    "below a detection limit": Y.where(lambda y: y > np.quantile(y, 0.25, axis=0)),
}


@pytest.mark.parametrize("estimation", ["bayes", "ml"])
@pytest.mark.parametrize("words", CASES)
def test_one_warning_names_the_view_and_the_remedy(words, estimation):
    ds = DS.assign(a=CASES[words])
    with pytest.warns(UserWarning) as caught:
        ds.sifa.fit(ranks=(1, 1, 1), estimation=estimation, tol=0.01)
    (message,) = [str(x.message) for x in caught if words in str(x.message)]
    assert "likelihood={'a': 'gaussian'}" in message


@pytest.mark.parametrize("words", ["add up to a constant, 100", "below a detection limit"])
def test_naming_the_likelihood_ends_the_warning(words):
    fit = DS.assign(a=CASES[words]).sifa.fit(likelihood={"a": "gaussian"}, estimation="bayes")
    assert fit.ranks["joint"] == 1


def test_logarithms_and_gaps_at_random_get_none():
    gaps = np.random.default_rng(0).random(Y.shape) < 0.3
    assert DS.assign(a=np.log2(AMOUNTS).where(~gaps)).sifa.fit().ranks["joint"] == 1
