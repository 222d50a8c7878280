"""Losses: the part of the objective that holds the data. See `Squared` for their arguments."""

from etajax._core.pytree import publish as _publish
from etajax.losses._counts import Multinomial, Poisson
from etajax.losses._cox import Cox
from etajax.losses._custom import Pointwise, PredictionLoss
from etajax.losses._divergence import KullbackLeibler
from etajax.losses._log_det import LogDet
from etajax.losses._logistic import Hinge, Logistic
from etajax.losses._norm import ResidualNorm
from etajax.losses._pointwise import PointwiseLoss
from etajax.losses._quadratic import Quadratic
from etajax.losses._residual import Absolute, Huber, Lp, Quantile
from etajax.losses._robust import Cauchy, GemanMcClure, Tukey, Welsch
from etajax.losses._smooth import Smooth
from etajax.losses._square_root import SquareRoot
from etajax.losses._squared import Squared

# isort: split
# Last, since it imports from here, as a user's module would.
from etajax.losses._families import Gamma, NegativeBinomial, Tweedie

__all__ = [
    "Absolute",
    "Cauchy",
    "Cox",
    "Gamma",
    "GemanMcClure",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "LogDet",
    "Logistic",
    "Lp",
    "Multinomial",
    "NegativeBinomial",
    "Pointwise",
    "PointwiseLoss",
    "Poisson",
    "PredictionLoss",
    "Quadratic",
    "Quantile",
    "ResidualNorm",
    "Smooth",
    "SquareRoot",
    "Squared",
    "Tukey",
    "Tweedie",
    "Welsch",
]


_publish(__name__)
