"""The programs that `api/test_sharding.py` runs: `python -m tests.sharded CHECK`."""

import fcntl
import math
import re
import socket
import struct
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from sklearn.linear_model import Lasso

import etajax as ex
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
N, P = 64, 4096
X = rng.standard_normal((N, P))
Y = rng.standard_normal((4, 8)) @ X[:, ::512].T + 1
LAMS = np.array([1.0, 0.7, 0.5, 0.3])


def expected(y, lam):
    return Lasso(lam, tol=1e-13, max_iter=10**5).fit(X, y).coef_


def problem(X, y, lam=1.0):
    return ex.Problem(ex.losses.Squared(X, y, intercept=True), ex.penalties.L1(lam))


def mesh():
    return Mesh(np.array(jax.devices()), ("d",))


def placed(array, *spec):
    sharding = NamedSharding(mesh(), PartitionSpec(*spec))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def largest_array(compiled):
    shapes = re.findall(r"f64\[([\d,]+)\]", compiled.as_text())
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


def check_sharded_design(fun, answer, *spec):
    """No device ever holds an array even half the size of X, so nothing has gathered it."""
    args = placed(X, *spec), placed(Y[0], *spec[:1])
    compiled = (
        jax.jit(fun, out_shardings=NamedSharding(mesh(), PartitionSpec())).lower(*args).compile()
    )
    assert largest_array(compiled) <= 1.01 * X.size / jax.device_count()
    assert_allclose(compiled(*args).addressable_data(0), answer, atol=1e-7)


def solve(X, y):
    return ex.solve(problem(X, y, 0.3)).x


def rows():
    check_sharded_design(solve, expected(Y[0], 0.3), "d", None)


def columns():
    check_sharded_design(solve, expected(Y[0], 0.3), None, "d")


def paths():
    answer = [expected(Y[0], lam) for lam in LAMS]
    for spec in (("d", None), (None, "d")):
        check_sharded_design(lambda X, y: ex.path(problem(X, y), LAMS).x, answer, *spec)


def batch():
    xs = jax.jit(jax.vmap(solve, (None, 0)))(X, placed(Y, "d"))
    assert xs.addressable_data(0).shape == (1, P)
    assert_allclose(xs, [expected(y, 0.3) for y in Y], atol=1e-7)


def lanes():
    args = X, placed(LAMS, "d")
    path = (
        jax.jit(lambda X, lams: ex.path(problem(X, Y[0]), lams, lanes=4).x).lower(*args).compile()
    )
    # The stacks of square matrices on a device hold one lane each.
    assert {n for n, _ in re.findall(r"f64\[(\d+),(\d\d+),\2\]", path.as_text())} == {"1"}
    xs = path(*args)
    assert_allclose(xs, [expected(Y[0], lam) for lam in LAMS], atol=1e-7)


def explicit_mesh():
    """`jax.make_mesh` gives explicit axes."""
    explicit = jax.make_mesh((4,), ("d",))

    def put(array, *spec):
        return jax.device_put(array, NamedSharding(explicit, PartitionSpec(*spec)))

    answer = expected(Y[0], 0.3)
    assert_allclose(solve(put(X, "d"), put(Y[0], "d")), answer, atol=1e-7)
    assert_allclose(jax.jit(solve)(put(X, None, "d"), Y[0]), answer, atol=1e-7)
    xs = jax.vmap(solve, (None, 0))(X, put(Y, "d"))
    assert xs.addressable_data(0).shape == (1, P)
    assert_allclose(np.asarray(xs)[0], answer, atol=1e-7)
    xs = ex.path(problem(X, Y[0]), put(LAMS, "d"), lanes=4).x
    assert_allclose(xs[-1], answer, atol=1e-7)


def shard_map_closure():
    def ridge(y):
        loss = ex.losses.Smooth(lambda x: ((x - y[0]) ** 2).sum() / 2)
        return ex.solve(ex.Problem(loss, ex.penalties.Ridge(1.0)), start=np.zeros(N)).x[None]

    specs = {"in_specs": PartitionSpec("d"), "out_specs": PartitionSpec("d")}
    assert_allclose(jax.jit(jax.shard_map(ridge, mesh=mesh(), **specs))(Y), Y / 2, atol=1e-6)


def shard_map():
    specs = {"in_specs": (PartitionSpec(), PartitionSpec("d")), "out_specs": PartitionSpec("d")}
    xs = jax.jit(jax.shard_map(lambda X, y: solve(X, y[0])[None], mesh=mesh(), **specs))(X, Y)
    assert_allclose(xs, [expected(y, 0.3) for y in Y], atol=1e-7)


def shard_map_gradient():
    """The strength is the same on every device, and so is the solution for a shared y."""

    def totals(y, lam):
        own, shared = (ex.solve(problem(X[:, :4], v, lam)).x.sum() for v in (y[0], Y[0]))
        return jax.lax.psum(own, "d") + shared

    specs = {"in_specs": (PartitionSpec("d"), PartitionSpec()), "out_specs": PartitionSpec()}
    slope = jax.jit(jax.grad(jax.shard_map(totals, mesh=mesh(), **specs), 1))(Y, 0.01)
    ends = [
        sum(Lasso(lam, tol=1e-14).fit(X[:, :4], y).coef_.sum() for y in (*Y, Y[0]))
        for lam in (0.0101, 0.0099)
    ]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-6)


def cluster():
    """Start two workers, in a fresh network namespace."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    set_flags, up = 0x8914, 0x1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH14x", b"lo", up))
    workers = [subprocess.Popen([sys.executable, "-m", "tests.sharded", "worker", i]) for i in "01"]
    try:
        assert [worker.wait(500) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def worker():
    address = "127.0.0.1:29517"
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
    )
    assert (jax.local_device_count(), jax.device_count()) == (1, 2)
    rows()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1] == "worker" else 4)
    for check in sys.argv[1].split():
        globals()[check]()
