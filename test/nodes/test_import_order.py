"""How the modules of the nodes depend on each other."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import cbf_safety_filter

PACKAGE = Path(cbf_safety_filter.__file__).parent


def imports(folder):
    """Return what each module in a folder imports, at any depth of its code."""
    graph = {}
    for path in folder.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
    return graph


def test_the_nodes_have_no_import_cycle_and_what_they_share_imports_none_of_them():
    graph = imports(PACKAGE / "nodes")
    TopologicalSorter(graph).prepare()  # raises CycleError
    shared = {name for name in graph if ".common." in name}
    assert shared and all(graph[name] & graph.keys() <= shared for name in shared)
