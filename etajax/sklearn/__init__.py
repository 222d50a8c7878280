"""Estimators for scikit-learn. Each minimises a mean loss plus `alpha` times a penalty."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "etajax.sklearn needs scikit-learn. Install it with `pip install scikit-learn`."
    ) from error

from etajax._core.pytree import publish as _publish
from etajax.sklearn._classifiers import (
    Classifier,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)
from etajax.sklearn._covariance import GraphicalLasso, GraphicalLassoCV
from etajax.sklearn._glm import GLM, GLMCV
from etajax.sklearn._per_target import Counts, Gaps
from etajax.sklearn._regressors import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    GroupLassoCV,
    Lasso,
    LassoCV,
    MultiTaskElasticNet,
    MultiTaskElasticNetCV,
    MultiTaskLasso,
    MultiTaskLassoCV,
    QuantileRegressor,
    Regressor,
)
from etajax.sklearn._survival import CoxRegression, CoxRegressionCV

__all__ = [
    "GLM",
    "GLMCV",
    "Classifier",
    "CoxRegression",
    "CoxRegressionCV",
    "ElasticNet",
    "ElasticNetCV",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "QuantileRegressor",
    "Regressor",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]

_publish(__name__, Counts, Gaps)
