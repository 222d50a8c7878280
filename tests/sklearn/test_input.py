"""Offsets, weights and masks, as people hold them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

from etajax import sklearn as es
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X, YEARS = rng.standard_normal((37, 3)), rng.uniform(0.5, 3, 37)
y = rng.poisson(YEARS * np.exp(X[:, 0] / 2))


def test_tables_of_one_column():
    offset, weights = np.log(YEARS), 1.0 + (X[:, 1] > 0)
    model = es.GLM(0.0, family="poisson").fit(X, y, weights[:, None], offset=pd.DataFrame(offset))
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(X, y / YEARS, weights * YEARS)
    assert_allclose(model.predict(X, offset[:, None]), YEARS * peer.predict(X), 1e-4)
    score = model.score(X, y, weights[:, None], offset[:, None])
    assert_allclose(score, peer.score(X, y / YEARS, weights * YEARS), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: es.Lasso().fit(X, np.ma.masked_equal(y, 0)), "`y` has masked"),
        (
            lambda: es.SparseLogisticRegression().fit(np.ma.masked_less(X, 0), y > 1),
            "`X` has masked",
        ),
        (lambda: es.Lasso().fit(X, y, np.ma.masked_less(YEARS, 1)), "`sample_weight` has masked"),
        (lambda: es.Lasso.path(X, np.ma.masked_equal(y, 0)), "`y` has masked"),
        (lambda: es.GLM().fit(X, y, offset=X), r"shape .37, 3., but X has 37 rows"),
    ],
)
def test_what_is_ambiguous_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
