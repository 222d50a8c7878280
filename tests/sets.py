"""Every kind of constraint on a 6 × 3 matrix, with CVXPY's. A new one joins the list."""

import cvxpy as cp
import numpy as np

from etajax import constraints as C

rng = np.random.default_rng(1)
weights = rng.uniform(0.5, 2, 6)
A, b = rng.standard_normal((2, 6)), rng.standard_normal((2, 3))

SETS = [
    (C.NonNegative(), lambda x: [x >= 0]),
    (C.Box(-weights, 0.5), lambda x: [x >= -weights[:, None], x <= 0.5]),
    (C.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    (C.L1Ball(3.0), lambda x: [cp.sum(cp.abs(x)) <= 3]),
    (C.L2Ball(3.0), lambda x: [cp.norm(x, "fro") <= 3]),
    (C.L2Ball(1.0, b[0]), lambda x: [cp.norm(x - b[:1], "fro") <= 1]),
    (C.L2Ball(2.0, axis=1), lambda x: [cp.norm(x, axis=1) <= 2]),
    (C.L1Ball(2.0, axis=0), lambda x: [cp.sum(cp.abs(x), axis=0) <= 2]),
    (C.Simplex(axis=-1), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    (C.NonNegative() & C.L2Ball(2.0), lambda x: [x >= 0, cp.norm(x, "fro") <= 2]),
    (C.NuclearBall(3.0), lambda x: [cp.normNuc(x) <= 3]),
    (C.Affine(np.r_[A, A], np.r_[b, b]), lambda x: [A @ x == b]),
]
