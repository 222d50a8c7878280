"""One problem instance, in a form that can be handed to another interpreter."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Task:
    """The data of a problem. What the fields mean depends on `kind`.

    - "regression": mean loss of `X @ w` against `y`, plus λ Σ‖w_g‖, for each λ in `lams`.
      With several columns in `y`, a group is a row of `w`, and a logistic loss is multinomial.
    - "coding": the same with one λ, and one problem for each row of `y`.
    - "gradient": a Lasso on the even rows, and the slope in λ of its error on the odd rows.
    - "denoising": ½‖x − y‖² + λ TV(x).
    - "completion": ½‖x − y‖² where `X` is true, plus λ‖x‖_*.

    The kinds in `objectives` and `images` are defined there.
    """

    kind: str
    X: Any
    y: np.ndarray
    lams: np.ndarray
    logistic: bool = False
    group_size: int = 1
    intercept: bool = False
    dtype: str = "float64"
    source: str = ""
    entrywise: bool = False  # whether several outputs have ℓ1, in place of groups

    @property
    def lam(self) -> float:
        """The strength of a single fit: the middle of the grid."""
        return float(self.lams[len(self.lams) // 2])

    def cast(self) -> "Task":
        """The task in the precision that contenders work in. Judges keep float64."""

        def narrowed(a: Any) -> Any:
            kinds = {"b": bool, "c": np.result_type(self.dtype, np.complex64)}
            return a if a is None else a.astype(kinds.get(a.dtype.kind, self.dtype), copy=False)

        return replace(self, X=narrowed(self.X), y=narrowed(self.y), lams=narrowed(self.lams))

    def save(self, path: Path) -> str:
        """Write the task and return a fingerprint of its contents."""
        # Plain arrays only: the reader may have another major version of NumPy and SciPy.
        fields = {name: value for name, value in vars(self).items() if value is not None}
        if sparse.issparse(self.X):
            X = fields.pop("X")
            fields |= {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
        np.savez(path, **fields)
        digest = hashlib.sha256()
        for value in fields.values():
            digest.update(np.asarray(value).tobytes())
        return digest.hexdigest()[:16]

    @classmethod
    def load(cls, path: Path) -> "Task":
        with np.load(path) as file:
            fields = {name: a if a.ndim else a.item() for name, a in file.items()}
        if "indptr" in fields:
            parts = tuple(fields.pop(name) for name in ("data", "indices", "indptr"))
            fields["X"] = sparse.csc_matrix(parts, shape=tuple(fields.pop("shape")))
        return cls(**{"X": None, **fields})
