"""The rules that the architecture page states, read off the source."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pflm_numba as pflm
from pflm_numba.families import FAMILIES

PACKAGE = Path(pflm.__file__).parent
PAGE = Path(__file__).parents[1] / "vignettes" / "architecture.md"
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if not path.match("pflm_numba/__*__.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def imported(name):
    """Every module that one imports: at its top, inside a function, or only for type checkers."""
    package = ".".join(["pflm_numba", *FILES[name].relative_to(PACKAGE).parts[:-1]])
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                yield inner if inner.removeprefix("pflm_numba.") in FILES else source


def ours(name):
    found = [module for module in imported(name) if module.startswith("pflm_numba")]
    return {module.removeprefix("pflm_numba.") for module in found}


def test_no_module_imports_itself_by_any_route():
    graph = {name: ours(name) for name in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_imports_point_up_the_architectures_table():
    table = PAGE.read_text(encoding="utf-8").split("\n## ")[0]
    places = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"^\| (`.*?) \|", table, re.M)))
    assert set(places) == {name.split(".")[0] for name in FILES}
    for name in FILES:
        allowed = places[: places.index(name.split(".")[0]) + 1]
        assert {module.split(".")[0] for module in ours(name)} <= set(allowed), name


@pytest.mark.parametrize(
    "place", ["training", "smoothing", "lasso", "inference", "fitting.estimate", "distributed"]
)
def test_the_solver_knows_only_the_interfaces(place):
    used = {module for name in FILES if name.startswith(place) for module in ours(name)}
    special = {module for module in used if module.startswith(("terms", "families.", "curves"))}
    general = {"term", "basis", "inputs", "training", "kernels"}  # the last for its type alias
    assert special <= {
        "families.interface",
        "families.distribution",
        *(f"terms.{name}" for name in general),
    }


def test_nothing_else_asks_for_a_family_by_name():
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.Subscript | ast.MatchValue):
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not texts & FAMILIES.keys(), (name, node.lineno)


def test_internals_of_other_libraries_stay_in_one_folder():
    for name in FILES:
        if not name.startswith("compiled.internal"):
            assert not [m for m in imported(name) if m.startswith(("numba.core", "llvm"))], name
        assert not [m for m in imported(name) if m.startswith("formulaic.materializers")], name
