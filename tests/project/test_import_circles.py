"""No module imports itself by way of others, even inside a function or for types alone."""

import ast
import graphlib
import importlib.util

import pytest
from places import ROOT


def lineage(module):
    """A module and the packages round it, all of which run when it is imported."""
    parts = module.split(".")
    return {".".join(parts[:end]) for end in range(1, len(parts) + 1)}


def import_graph(root):
    """{module: the modules of the package that it imports}. A stub counts with its module."""
    files = {
        path: ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for pattern in ("*.py", "*.pyi")
        for path in root.rglob(pattern)
    }
    graph = {name.removesuffix(".__init__"): set() for name in files.values()}
    for path, name in files.items():
        module, package = name.removesuffix(".__init__"), name.rpartition(".")[0]
        targets = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                targets |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                inner = {f"{base}.{alias.name}" for alias in node.names}
                targets |= {target if target in graph else base for target in inner}
        for target in targets & graph.keys():
            # The packages round the importer are already running, and count only if named.
            graph[module] |= {target} | (lineage(target) - lineage(module))
    return graph


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_the_package_has_no_import_circle():
    graph = import_graph(ROOT / "jaxanyons")
    assert "jaxanyons.models.model" in graph["jaxanyons.models.builtin"]
    assert not circle(graph), " imports ".join(circle(graph))


@pytest.mark.parametrize(
    ("line", "members"),
    [
        ("from . import c", set()),
        ("from . import a", {"p.a", "p.b"}),
        ("import p.a", {"p.a", "p.b"}),
        ("def f():\n    from .a import x", {"p.a", "p.b"}),
        ("if TYPE_CHECKING:\n    from .a import x", {"p.a", "p.b"}),
        ("from . import x", {"p", "p.a", "p.b"}),
        ("from .sub.d import z", {"p.a", "p.b", "p.sub"}),
    ],
)
def test_hidden_circles_are_found(tmp_path, line, members):
    sources = {"__init__": "from .a import x", "a": "from .b import y", "b": line, "c": ""}
    sources |= {"sub/__init__": "from ..a import x", "sub/d": ""}
    (tmp_path / "p" / "sub").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "p" / f"{name}.py").write_text(source)
    assert set(circle(import_graph(tmp_path / "p"))) == members
