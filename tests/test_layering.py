"""Imports point down the tables in docs/architecture.md."""

import ast
import importlib.util
import re

import pytest

from tests.samples import ROOT


def layers(heading):
    """Each module's row in the table under ``heading``, counted from the top."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.split(f"## {heading}")[1].split("##")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def imported_modules(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("heading", "package"), [("Layers", "torchquat"), ("The kernels", "torchquat._kernels")]
)
def test_no_module_imports_from_a_row_above(heading, package):
    row, edges, depth = layers(heading), set(), package.count(".") + 1
    for path in ROOT.joinpath(*package.split(".")).rglob("*.py"):
        top = path.relative_to(ROOT).with_suffix("").parts[depth]
        if top not in ("__init__", "__main__"):
            ours = (name for name in imported_modules(path) if name.startswith(f"{package}."))
            edges |= {(top, name.split(".")[depth]) for name in ours}
    assert {name for edge in edges for name in edge} == set(row)
    assert [(source, target) for source, target in edges if row[target] < row[source]] == []


def test_the_cpp_includes_point_down_too():
    row = {"entries": -1, **layers("The kernels")}
    headers = list(ROOT.glob("torchquat/_backends/native/csrc/*/*"))
    for path in headers:
        included = re.findall(r'#include "(\w+)/', path.read_text(encoding="utf-8"))
        assert all(row[group] >= row[path.parent.name] for group in included), path
    assert {path.parent.name for path in headers} == set(row)


def test_the_tests_mirror_the_package():
    def folders(top):
        parents = {path.parent.relative_to(ROOT / top) for path in (ROOT / top).rglob("*.py")}
        return {tuple(part.lstrip("_") for part in parent.parts) for parent in parents}

    package, tests = folders("torchquat"), folders("tests")
    assert tests <= package
    assert {parts[:1] for parts in tests} == {parts[:1] for parts in package}
