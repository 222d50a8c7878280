"""Imports point one way, wherever in a file they stand."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.fast

ROOT = Path(__file__).parent.parent
# From the top down. A module may import from its own row, and from those below it.
LAYERS = [
    ["", "_moved"],
    ["sklearn", "plot", "models", "cvxpy", "optax"],
    ["_api"],
    ["surrogates"],
    ["solvers"],
    ["_engine"],
    ["_model"],
    ["losses", "penalties", "constraints"],
    ["operators"],
    ["_prox", "_cones"],
    ["_linalg"],
    ["_core"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FAMILIES = "etajax.losses._families"  # is written as a user would, from outside
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "etajax").rglob("*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield from [m for m in (name, node.module) if m in FILES][:1]


def folder(module):
    return (module + ".").split(".")[1]


def test_no_import_points_up():
    edges = [(module, other) for module in FILES for other in imports(module)]
    assert len(edges) > 500
    assert [(a, b) for a, b in edges if DEPTH[folder(a)] > DEPTH[folder(b)]] == []


def test_the_families_take_the_route_that_users_have():
    assert set(imports(FAMILIES)) == {"etajax.losses"}
    assert [module for module in FILES if FAMILIES in imports(module)] == ["etajax.losses"]


def test_no_import_closes_a_circle():
    inner = FILES.keys() - {FAMILIES}
    order = graphlib.TopologicalSorter({module: set(imports(module)) for module in inner})
    assert len(list(order.static_order())) == len(FILES)


def test_the_manual_names_every_folder():
    named = set(re.findall(r"`(\w+)/`", (ROOT / "docs/architecture.md").read_text()))
    folders = {path.parent.name for path in FILES.values()} - {"etajax"}
    assert folders <= named


def test_the_tests_mirror_the_package():
    def folders(top):
        return {path.parent.name.lstrip("_") for path in (ROOT / top).glob("*/*.py")}

    assert folders("tests") - {"released"} == folders("etajax")


def test_no_test_file_imports_another():
    files = list((ROOT / "tests").rglob("*.py"))
    assert len(files) > 50
    assert [f for f in files if re.search(r"^(from|import) .*\btest_", f.read_text(), re.M)] == []
