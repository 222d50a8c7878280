"""The baseline: FISTA with restarts, as a user would write it to `vmap` over a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

# The gap is tested after each block of steps. A lane that float32 stalls must not run on for long.
BLOCK, MAX_BLOCKS, POWER_STEPS = 20, 100, 30


@jax.default_matmul_precision("highest")
def fista(
    X: Array, y: Array, weights: Array, lam: Array, tol: Array, logistic: bool, group_size: int
) -> tuple[Array, Array]:
    """Minimise the weighted mean loss + λ Σ‖x_g‖, until the gap is `tol` times the objective."""
    weights = weights / weights.sum()

    def norms(v: Array) -> Array:
        return jnp.linalg.norm(v.reshape(-1, group_size), axis=1)

    def residual(z: Array) -> Array:
        return y * jax.nn.sigmoid(-y * z) if logistic else y - z

    def power_step(_: int, v: Array) -> Array:
        return (weights * (X @ v)) @ X / jnp.linalg.norm(v)

    noise = jax.random.normal(jax.random.key(0), X.shape[1:], X.dtype)
    lipschitz = 1.05 * jnp.linalg.norm(lax.fori_loop(0, POWER_STEPS, power_step, noise))
    step_size = (4 if logistic else 1) / lipschitz

    def step(_: int, carry: Any) -> Any:
        x, ahead, t = carry
        v = ahead + step_size * ((weights * residual(X @ ahead)) @ X)
        new = v * jnp.maximum(1 - step_size * lam / norms(v), 0).repeat(group_size)
        t = jnp.where((ahead - new) @ (new - x) > 0, 1, t)  # O'Donoghue and Candès (2015)
        later = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return new, new + (t - 1) / later * (new - x), later

    def certified(x: Array) -> Array:
        r = residual(z := X @ x)
        theta = r * lam / jnp.maximum(lam, norms((weights * r) @ X).max())
        if logistic:
            loss, dual = jnp.logaddexp(0, -y * z), entr(y * theta) + entr(1 - y * theta)
        else:
            loss, dual = r**2 / 2, theta * (y - theta / 2)
        primal = weights @ loss + lam * norms(x).sum()
        return primal - weights @ dual <= tol * primal

    def block(carry: Any) -> Any:
        state = lax.fori_loop(0, BLOCK, step, carry[0])
        return state, certified(state[0]), carry[2] + 1

    first = (0 * noise, 0 * noise, jnp.ones((), X.dtype)), False, 0
    state, done, _ = lax.while_loop(lambda c: ~c[1] & (c[2] < MAX_BLOCKS), block, first)
    return state[0], done
