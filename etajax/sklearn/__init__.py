"""Estimators for scikit-learn. Each minimises a mean loss plus `alpha` times a penalty."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "etajax.sklearn needs scikit-learn. Install it with `pip install scikit-learn`."
    ) from error

from ._classifiers import Classifier, SparseLogisticRegression, SparseLogisticRegressionCV
from ._regressors import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    GroupLassoCV,
    Lasso,
    LassoCV,
    MultiTaskLasso,
    MultiTaskLassoCV,
    Regressor,
)

__all__ = [
    "Classifier",
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "Regressor",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]

# A pickle names its class by this, and must outlive any move of the private modules.
for _name in __all__:
    globals()[_name].__module__ = __name__
