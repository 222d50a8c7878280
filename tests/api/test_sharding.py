"""Sharding. The number of devices is fixed when JAX starts, so these run in new processes."""

import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "check",
    [
        "rows",
        "columns",
        "paths",
        "batch",
        "lanes",
        "shard_map",
        "shard_map_gradient",
        "shard_map_closure",
        "explicit_mesh",
    ],
)
def test_four_devices(check):
    subprocess.run([sys.executable, "-m", "tests.sharded", check], check=True, timeout=200)


def test_two_processes():
    isolated = ["unshare", "-n", sys.executable, "-m", "tests.sharded"]
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"]).returncode:
        pytest.skip("no network namespace can be made here")
    subprocess.run([*isolated, "cluster"], check=True, timeout=200)
