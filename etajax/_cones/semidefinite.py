"""The cone of positive semidefinite matrices, with the scaling of Nesterov and Todd (1997).

A matrix is the vector of its lower triangle, column by column, with √2 times each entry off the
diagonal. Inner products are then those of the matrices.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._cones.base import Cone, Scaling
from etajax._core.arrays import divide, finite
from etajax._linalg.cholesky import cholesky


@dataclasses.dataclass(frozen=True)
class PositiveSemidefinite(Cone):
    """Its barrier is −log det."""

    @classmethod
    def of_order(cls, order: int) -> "PositiveSemidefinite":
        """That of matrices with so many rows."""
        return cls(order * (order + 1) // 2)

    @property
    def degree(self) -> int:
        return math.isqrt(2 * self.dimension)

    def triangle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the factor of each entry of a vector."""
        columns, rows = np.triu_indices(self.degree)
        return rows, columns, np.where(rows == columns, 1, 2**0.5)

    def unit(self) -> np.ndarray:
        return 1.0 * (self.triangle()[2] == 1)

    def matrices(self, v: Array) -> Array:
        """The symmetric matrix of each vector."""
        rows, columns, factors = self.triangle()
        places = np.zeros((self.degree, self.degree), np.int32)
        places[rows, columns] = places[columns, rows] = np.arange(self.dimension)
        return (v / factors.astype(v.dtype)[None])[:, places]

    def vectors(self, matrices: Array) -> Array:
        """The vector of each matrix's symmetric part."""
        rows, columns, factors = self.triangle()
        both = (matrices + matrices.mT)[:, rows, columns]
        return both * (factors / 2).astype(both.dtype)[None]

    def project(self, v: Array) -> Array:
        return self.vectors(jax.vmap(positive_part)(self.matrices(v)))

    def central_slack(self, z: Array) -> Array:
        return self.vectors(jnp.linalg.inv(self.matrices(z)))

    def scaling(self, s: Array, z: Array) -> Scaling:
        # R⁻¹SR⁻ᵀ = RᵀZR = Λ is diagonal (Todd, Toh and Tütüncü, 1998).
        s_root, z_root = cholesky(self.matrices(s)), cholesky(self.matrices(z))
        U, values, Vt = jnp.linalg.svd(finite(z_root.mT @ s_root))
        roots = jnp.sqrt(values)[:, :, None]
        R_inverse, R_transposed = U.mT @ z_root.mT / roots, Vt @ s_root.mT / roots
        G = R_inverse.mT @ R_inverse

        def scaled(ds: Array, dz: Array) -> tuple[Array, Array]:
            dS, dZ = self.matrices(ds), self.matrices(dz)
            return R_inverse @ dS @ R_inverse.mT, R_transposed @ dZ @ R_transposed.mT

        def shift(mu: Array, ds: Array, dz: Array) -> Array:
            dS, dZ = scaled(ds, dz)
            excess = dS @ dZ + dZ @ dS - 2 * mu * jnp.eye(self.degree, dtype=s.dtype)[None]
            quotient = excess / (values[:, :, None] + values[:, None])
            return z + self.vectors(R_inverse.mT @ quotient @ R_inverse)

        def inverse_step(ds: Array, dz: Array) -> Array:
            relative = jnp.concatenate([d / (roots * roots.mT) for d in scaled(ds, dz)])
            return jnp.max(-jnp.linalg.eigvalsh(finite(relative)), initial=0)

        return Scaling(lambda v: self.vectors(G @ self.matrices(v) @ G), shift, inverse_step)


@jax.custom_jvp
def positive_part(X: Array) -> Array:
    """The symmetric part of X, with its negative eigenvalues set to 0."""
    values, V = jnp.linalg.eigh(finite(X + X.T) / 2)
    return jnp.where(jnp.isfinite(X).all(), (V * jnp.maximum(values, 0)[None]) @ V.T, jnp.nan)


@positive_part.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # By divided differences, which unlike the eigenvectors' derivatives allow equal eigenvalues.
    (X,), (dX,) = primals, tangents
    values, V = jnp.linalg.eigh(finite(X + X.T) / 2)
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    slopes = divide(kept[:, None] + kept[None], sizes[:, None] + sizes[None])
    return positive_part(X), V @ (slopes * (V.T @ (dX + dX.T) @ V / 2)) @ V.T
