"""What a cone gives the solvers, and how a constraint states itself in cones."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from etajax._core.operator import Identity, Operator


class Scaling(NamedTuple):
    """The complementarity of a slack s and its multiplier z, linearised: Δz + WΔs = −shift.

    Attributes:
        weigh: The product with W.
        shift: From the μ to aim at, and the predictor's Δs and Δz. With zeros for all, it is z.
        inverse_step: From Δs and Δz, the reciprocal of the longest step that stays in the cones.
    """

    weigh: Callable[[Array], Array]
    shift: Callable[[Array, Array, Array], Array]
    inverse_step: Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Cone(abc.ABC):
    """A cone of vectors with `dimension` entries. Its methods take a row for each of many."""

    dimension: int

    @property
    def degree(self) -> int:
        """That of its barrier: on the central path, ⟨s, z⟩ is this times μ."""
        return 1

    @abc.abstractmethod
    def unit(self) -> np.ndarray:
        """The point that is its own multiplier on the central path, at μ = 1."""

    @abc.abstractmethod
    def project(self, v: Array) -> Array:
        """The nearest points of the cone. It is differentiable."""

    @abc.abstractmethod
    def central_slack(self, z: Array) -> Array:
        """The s that goes with z at μ = 1: minus the gradient of the dual cone's barrier."""

    @abc.abstractmethod
    def scaling(self, s: Array, z: Array) -> Scaling:
        """That at a pair of interior points."""


class Rows(NamedTuple):
    """b − S·vec(Kx) − T·t lies in a product of like cones, for some auxiliary unknowns t.

    S and T are SciPy's sparse matrices, and so are known when the program is traced.
    """

    cone: Cone
    S: Any
    b: Array
    equal: Any = False  # the rows of a `Linear` cone whose slack must be 0
    K: Operator = Identity()
    T: Any = None
