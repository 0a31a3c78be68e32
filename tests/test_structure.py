"""The files import each other one way, and no package reads another's private names."""

import ast
import graphlib
from pathlib import Path

import pytest

import survproc

ROOT = Path(survproc.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in ROOT.rglob("*.py")
}


def imported(tree, modules):
    """Every import counts: those inside functions, and those for the type checker."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                if node.module in modules:
                    yield inner if inner in modules else node.module


def require_no_cycle(trees):
    graph = {name: set(imported(tree, trees)) for name, tree in trees.items()}
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_cycle_between_files():
    assert len(require_no_cycle(TREES)) == len(TREES)


def test_a_cycle_hidden_in_a_function_would_be_found():
    trees = {"a": ast.parse("from b import x"), "b": ast.parse("def f():\n from a import y")}
    with pytest.raises(graphlib.CycleError):
        require_no_cycle(trees)


def is_private(name):
    return bool(name) and name.startswith("_") and not name.startswith("__")


def package_of(module):
    parts = module.split(".")
    return ".".join(parts[:3] if parts[1:2] == ["models"] else parts[:2])


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def reached(tree):
    """Private names used on something other than the object itself, or passed by keyword."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in (
            "self",
            "cls",
            "super()",
        ):
            yield node.attr
        elif isinstance(node, ast.keyword):
            yield node.arg
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)


def test_no_package_reaches_into_another():
    owners = {}
    for module, tree in TREES.items():
        for name in filter(is_private, defined(tree)):
            owners.setdefault(name, set()).add(package_of(module))
    reaches = [
        f"{module}: {name}"
        for module, tree in TREES.items()
        for name in reached(tree)
        if name in owners and package_of(module) not in owners[name]
    ]
    assert reaches == []
