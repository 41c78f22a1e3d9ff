"""A digest of code that a move or a rename leaves as it is, and any other edit changes."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator

from risdfrc.provenance import spelled
from risdfrc.study.cache import digest

_NAME_FIELDS = {
    ast.Name: "id",
    ast.Attribute: "attr",
    ast.arg: "arg",
    ast.keyword: "arg",
    ast.FunctionDef: "name",
    ast.ClassDef: "name",
}


def _defined(block: list[ast.stmt]) -> Iterator[str]:
    """Yield the names that a module or a class defines, with those of its classes."""
    for statement in block:
        if isinstance(statement, ast.ClassDef):
            yield from _defined(statement.body)
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            yield statement.name
        else:
            yield from _local(statement)


def _local(statement: ast.stmt) -> Iterator[str]:
    for node in ast.walk(statement):
        if isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def _number_names(statement: ast.stmt, shared: set[str]) -> list[str]:
    """Replace our names in a statement by their order of appearance, and return them in that order."""
    local, seen = set(_local(statement)), []
    for node in ast.walk(statement):
        if isinstance(node, ast.ImportFrom) and f"{node.module}".startswith("risdfrc"):
            node.module, node.names = None, []
        field = _NAME_FIELDS.get(type(node), "")
        name = getattr(node, field, "")
        if name in shared or (name in local and isinstance(node, ast.Name | ast.arg)):
            if name not in seen:
                seen.append(name)
            setattr(node, field, f"#{seen.index(name)}")
    return seen


def shape_digest(trees: Iterable[ast.Module]) -> str:
    """Return a digest of the trees' statements and of which uses which, whatever their names, files and order.

    The trees are used up.
    """
    statements, libraries = [], set()
    for statement in (each for tree in trees for each in tree.body):
        if isinstance(statement, ast.Import | ast.ImportFrom):
            origin = getattr(statement, "module", "")
            libraries |= {f"{origin} {spelled(alias)}" for alias in statement.names if not origin.startswith("risdfrc")}
        else:
            statements.append(statement)
    shared, shapes, uses = set(_defined(statements)), [], defaultdict(list)
    for statement in statements:
        local = set(_local(statement)) if isinstance(statement, ast.FunctionDef) else set()
        names = _number_names(statement, shared)
        shapes.append(digest(spelled(statement)))
        for place, name in enumerate(names):
            if name in shared - local:
                uses[name].append(f"{shapes[-1]}{place}")
    return digest([sorted(libraries), sorted(shapes), sorted(sorted(each) for each in uses.values())])
