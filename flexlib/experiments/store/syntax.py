"""What in a Python file can affect a result, and what the file imports."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

from flexlib.io.digests import digest

# With one of these, code can reach what it never names.
_INTROSPECTION = {"globals", "locals", "vars", "eval", "exec", "modules", "__dict__", "__globals__"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


class Outline(NamedTuple):
    """A file as fingerprints see it.

    `uses` are the dotted names that it takes from other modules, with leading dots if relative,
    and ending in ``*`` where it may take anything. `tables` holds the lines of its registries.
    """

    digest: str
    uses: list[str]
    tables: dict[str, str]
    has_getattr: bool


def outline(source: bytes, entry: str | None = None) -> Outline:
    """Outline a file's `source`. With an `entry`, functions that it can never call are left out."""
    tree = ast.parse(source)
    names = _names(tree)
    if entry is not None and not names & _INTROSPECTION:
        _drop_unreachable(tree, entry)
    tidier = _Tidier(keep_docstrings=bool(names & {"__doc__", "getdoc"}))
    tidier.visit(tree)
    return Outline(digest(_plain(tree)), _uses(tree), tidier.tables, "__getattr__" in names)


def _names(tree: ast.AST) -> set[str]:
    """Collect every identifier, and every string, since one may be handed to getattr."""
    found = (getattr(node, key, None) for node in ast.walk(tree) for key in ("id", "attr", "value"))
    return {name for name in found if isinstance(name, str)}


def _drop_unreachable(tree: ast.Module, entry: str) -> None:
    """Remove the functions that neither the `entry` nor the module's own code can call."""

    def is_inert(node: ast.stmt) -> bool:
        """Tell whether it only defines a name. A decorator or a default may run any code."""
        if not isinstance(node, _DEFINITIONS) or node.decorator_list or node.name.startswith("__"):
            return False
        return not any(isinstance(part, ast.Call | ast.NamedExpr) for part in ast.walk(node.args))

    idle: list[Any] = [node for node in tree.body if is_inert(node)]
    wanted = {entry}.union(*(_names(node) for node in tree.body if node not in idle))
    while reached := [node for node in idle if node.name in wanted]:
        idle = [node for node in idle if node not in reached]
        wanted = wanted.union(*map(_names, reached))
    tree.body = [node for node in tree.body if node not in idle]


class _Tidier(ast.NodeTransformer):
    """Takes out docstrings, imports for the type checker, and the lines of registries."""

    def __init__(self, keep_docstrings: bool) -> None:
        self.keep_docstrings = keep_docstrings
        self.tables: dict[str, str] = {}

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        is_text = isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)
        return None if is_text and not self.keep_docstrings else self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST:
        if getattr(node.test, "id", None) == "TYPE_CHECKING":
            node.body = []
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_registry = getattr(node.func, "id", None) == "Registry"
        if is_registry and node.args and _lists_flexlib_entries(node.args[-1]):
            self.tables |= ast.literal_eval(node.args.pop())
        return self.generic_visit(node)


def _lists_flexlib_entries(table: ast.expr) -> bool:
    """Tell whether a `table` is a dict of plain texts, whose values all name parts of flexlib."""
    if not isinstance(table, ast.Dict):
        return False
    names = [getattr(key, "value", None) for key in table.keys]
    references = [getattr(value, "value", None) for value in table.values]
    are_texts = all(isinstance(text, str) for text in (*names, *references))
    return are_texts and all(str(text).startswith("flexlib.") for text in references)


def _plain(node: Any) -> Any:
    """Write a tree as lists and texts. Unlike ast.dump, they are the same in all Python versions.

    Some add an optional field, and 3.12 pads the formats of an f-string with empty texts.
    """
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        node = ast.JoinedStr([part for part in node.values if getattr(part, "value", 1) != ""])
    if isinstance(node, ast.AST):
        fields = ast.iter_fields(node)
        parts = {name: _plain(value) for name, value in fields if value or value is False}
        return [type(node).__name__, parts]
    return [_plain(item) for item in node] if isinstance(node, list) else node


def _uses(tree: ast.AST) -> list[str]:
    """List the dotted names that a module takes from others."""
    found: set[str] = set()
    bound: dict[str, set[str]] = {}
    for node in ast.walk(tree):
        for name, target, imported in _bindings(node):
            found.add(imported)
            bound.setdefault(name, set()).add(target)
    # A module that is used only as `module.name` gives just that name; a bare one, anything.
    owners = {node.value: node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            found |= {f"{target}.{owners.get(node, '*')}" for target in bound.get(node.id, ())}
    return sorted(found)


def _bindings(node: ast.AST) -> Iterator[tuple[str, str, str]]:
    """Yield each name that an import binds, what that stands for, and what is imported."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            top = alias.name.partition(".")[0]
            yield alias.asname or top, alias.name if alias.asname else top, alias.name
    elif isinstance(node, ast.ImportFrom):
        origin = "." * node.level + (f"{node.module}." if node.module else "")
        for alias in node.names:
            yield alias.asname or alias.name, origin + alias.name, origin + alias.name
