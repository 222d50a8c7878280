"""A certified Lasso path on the diabetes data, with all pairwise interactions."""

import time
from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import etajax as ex
from etajax import losses, penalties, plot

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
pairs = PolynomialFeatures(interaction_only=True, include_bias=False)
X = scale(pairs.fit_transform(data.data))
problem = ex.Problem(losses.Squared(X, data.target, intercept=True), penalties.L1())

seconds = []
for _ in range(2):
    began = time.perf_counter()
    fits = jax.block_until_ready(ex.path(problem))
    seconds.append(time.perf_counter() - began)

print(f"{len(fits.lams)} strengths on {X.shape[0]} patients and {X.shape[1]} features")
print(f"{seconds[1] * 1e3:.1f} ms, after {seconds[0]:.1f} s for the first call, which compiles\n")
print(f"{'strength':>9} {'non-zero':>9} {'objective':>10} {'gap':>9}  converged")
for i in np.linspace(0, 99, 10, dtype=int):
    size = np.count_nonzero(fits.x[i])
    row = f"{fits.lams[i]:9.3f} {size:9d} {fits.objective[i]:10.2f} {fits.gap[i]:9.1e}"
    print(f"{row}  {fits.converged[i]}")

picture = Path("build/diabetes_path.png")
picture.parent.mkdir(exist_ok=True)
plot.path(fits, pairs.get_feature_names_out(data.feature_names)).figure.savefig(picture, dpi=150)
print(f"\nWrote {picture}")
