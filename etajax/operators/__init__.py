"""Linear maps, for use as a loss's `X` or inside `penalties.Composed`."""

from ._base import Dense, Identity, Operator
from ._differences import Differences, Incidence
from ._functions import Convolution, Linear, PerTask

__all__ = [
    "Convolution",
    "Dense",
    "Differences",
    "Identity",
    "Incidence",
    "Linear",
    "Operator",
    "PerTask",
]
