"""The shape of the package: what may import what, and how small the protocol is."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxmix as jm

ROOT = Path(jm.__file__).parent
# A module may import from its own folder, and from the lines above it.
LAYERS = [
    {"core", "status", "datasets"},
    {"numerics"},
    {"supports"},
    {"families"},
    {"mixture"},
    {"data"},
    {"distribution"},
    {"em"},
    {"check", "inference", "scale", "files"},
    {""},  # the package itself
    {"plot", "sklearn"},
]


def module_name(path):
    return ".".join(("jaxmix", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    )


def import_graph(sources):
    """The modules that each imports, from inside functions too."""

    def imported(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            return [name if name in sources else node.module for name in inner]
        return []

    return {
        name: {other for node in ast.walk(ast.parse(text)) for other in imported(node)} & {*sources}
        for name, text in sources.items()
    }


def upward_imports(graph):
    def folder(name):
        return [*name.split("."), ""][1]

    def depth(name):
        return next(i for i, layer in enumerate(LAYERS) if folder(name) in layer)

    pairs = [(name, other) for name, others in graph.items() for other in others]
    return [(a, b) for a, b in pairs if folder(a) != folder(b) and depth(b) >= depth(a)]


def check_no_circle(graph):
    graphlib.TopologicalSorter(graph).prepare()


SOURCES = {module_name(path): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}


def test_no_import_runs_in_a_circle():
    check_no_circle(import_graph(SOURCES))
    hidden = {"jaxmix.families.base": "def f():\n    from jaxmix.families import wrapper"}
    with pytest.raises(graphlib.CycleError):
        check_no_circle(import_graph(SOURCES | hidden))


def test_no_import_runs_up_a_layer():
    assert upward_imports(import_graph(SOURCES)) == []
    spoilt = import_graph(SOURCES | {"jaxmix.files.schema": "import jaxmix"})
    assert upward_imports(spoilt) == [("jaxmix.files.schema", "jaxmix")]


def test_the_top_folder_and_the_protocol_stay_small():
    assert len(list(ROOT.glob("*.py"))) <= 4
    members = {*dir(jm.Family), *jm.Family.__annotations__}
    assert len([name for name in members if not name.startswith("_")]) <= 20
