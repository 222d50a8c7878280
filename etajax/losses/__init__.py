"""Losses: the part of the objective that holds the data."""

from ._logistic import Logistic
from ._smooth import Smooth
from ._squared import Squared

__all__ = ["Logistic", "Smooth", "Squared"]
