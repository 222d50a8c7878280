"""Losses: the part of the objective that holds the data. See `Squared` for their arguments."""

from ._counts import Multinomial, Poisson
from ._logistic import Logistic
from ._residual import Absolute, Huber, Lp, Quantile
from ._robust import Cauchy, GemanMcClure, Tukey, Welsch
from ._smooth import Smooth
from ._squared import Squared

__all__ = [
    "Absolute",
    "Cauchy",
    "GemanMcClure",
    "Huber",
    "Logistic",
    "Lp",
    "Multinomial",
    "Poisson",
    "Quantile",
    "Smooth",
    "Squared",
    "Tukey",
    "Welsch",
]
