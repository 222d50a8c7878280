"""A pytest plugin that sorts the tests into sets, draws samples, and lets a long run resume.

A test is in the fast set unless it is `slow` or `rare`. The fast and the slow set are fixed, and
CI runs them whole. `sampled` deals the cases of one test into the three.
"""

import collections
import hashlib
import random
import zlib

import pytest


def pytest_addoption(parser):
    parser.addoption("--sample", metavar="COUNT:SEED", help="run so many of the selected tests")
    parser.addoption("--part", metavar="K/N", help="run the k-th of n parts, counted from 1")
    parser.addoption("--resume", action="store_true", help="leave out what this code has passed")


def pytest_configure(config):
    if config.getoption("--resume") and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Recorder(record_of(config)))


class Recorder:
    """Notes each test as it passes, so that a run may be cut off at any moment."""

    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            with self.path.open("a") as file:
                print(f"{report.duration:.1f}", report.nodeid, file=file)


def record_of(config):
    """The file of the tests that have passed. Any change to the code or the tests starts anew."""
    root, digest = config.rootpath, hashlib.sha256()
    for pattern in ("conftest.py", "etajax/**/*.py", "tests/**/*.py", "docs/*.md", "README.md"):
        for path in sorted(root.glob(pattern)):
            digest.update(path.read_bytes())
    return root / "build" / "passed" / f"{digest.hexdigest()[:16]}.txt"


def deal(cases, fast, slow, covers=()):
    """Mark all but `fast` of a test's cases: `slow` of them slow, and the rest rare.

    More are slow if that is what it takes to have every value of the parameters in `covers`.
    """
    random.Random(0).shuffle(cases)
    seen = set()
    for rank, item in enumerate(cases):
        values = {(name, repr(item.callspec.params[name])) for name in covers}
        if rank >= fast:
            item.add_marker("slow" if rank < fast + slow or values - seen else "rare")
        seen |= values


def program_of(item):
    """Equal for the tests that compile the same programs, which then run one after another."""
    mark = item.get_closest_marker("shares")
    return repr([item.callspec.params[name] for name in mark.args]) if mark else item.nodeid


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    tests = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled"):
            tests[item.function].append(item)
        elif item.path.suffix == ".md":
            item.add_marker("slow")
    for cases in tests.values():
        mark = cases[0].get_closest_marker("sampled")
        deal(cases, *mark.args, **mark.kwargs)

    result = yield  # `-m` and `-k` select here
    first = {}
    for place, item in enumerate(items):
        first.setdefault((item.path, program_of(item)), place)
    kept = sorted(items, key=lambda item: first[item.path, program_of(item)])
    if part := config.getoption("--part"):
        k, n = map(int, part.split("/"))
        if not 1 <= k <= n:
            raise pytest.UsageError(f"There is no part {part}.")
        kept = [item for item in kept if zlib.crc32(program_of(item).encode()) % n == k - 1]
    if sample := config.getoption("--sample"):
        count, seed = sample.split(":")
        drawn = set(random.Random(seed).sample(kept, min(int(count), len(kept))))
        kept = [item for item in kept if item in drawn]
    if config.getoption("--resume") and (record := record_of(config)).exists():
        passed = {line.split(" ", 1)[1] for line in record.read_text().splitlines()}
        kept = [item for item in kept if item.nodeid not in passed]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept
    return result
