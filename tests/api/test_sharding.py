"""Sharding. The number of devices is fixed when JAX starts, so these run in new processes."""

import shutil
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "checks",
    [
        "rows columns paths batch lanes",
        "shard_map shard_map_gradient shard_map_closure explicit_mesh",
    ],
)
def test_four_devices(checks):
    subprocess.run([sys.executable, "-m", "tests.sharded", checks], check=True, timeout=600)


def test_two_processes():
    isolated = ["unshare", "-n", sys.executable, "-m", "tests.sharded"]
    if not shutil.which("unshare") or subprocess.run(["unshare", "-n", "true"]).returncode:
        pytest.skip("no network namespace can be made here")
    subprocess.run([*isolated, "cluster"], check=True, timeout=200)
