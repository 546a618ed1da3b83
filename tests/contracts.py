"""The project's own import-linter contracts. pyproject.toml names them, and `make lint` checks them."""

import ast
import fnmatch
import graphlib
import importlib
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output

SHARED = {"cli", "batch", "io", "report", "regularize", "minimize", "linalg", "core"}
INTERNAL = {"core", "linalg", "report"}


def package(module):
    """'fields' for jaxinv.fields.solvers._dense, and '' for jaxinv itself or anything outside it."""
    parts = module.split(".")
    return parts[1] if parts[0] == "jaxinv" and len(parts) > 1 and Path("jaxinv", parts[1]).is_dir() else ""


def is_domain(module):
    return package(module) not in {"", *SHARED}


def edges(graph):
    """Every import within the project, also those inside functions or for types alone."""
    ours = sorted(module for module in graph.modules if module.startswith("jaxinv"))
    return [
        (a, b) for a in ours for b in graph.find_modules_directly_imported_by(a) if b.startswith("jaxinv")
    ]


def syntax(folder):
    """The module, the place and the node of everything in the files under `folder`."""
    for path in sorted(Path(folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield ".".join(path.with_suffix("").parts), f"{path}:{getattr(node, 'lineno', 1)}", node


def imported(node):
    """The dotted names that a node imports from the project."""
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return []
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    return [name for alias in node.names if (name := prefix + alias.name).startswith("jaxinv")]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


class Rule(Contract):
    """A contract that is kept if `breaches` yields nothing."""

    def check(self, graph, verbose):
        found = sorted(set(self.breaches(graph)))
        return ContractCheck(kept=not found, metadata={"breaches": found})

    def render_broken_contract(self, check):
        for breach in check.metadata["breaches"]:
            output.print_error(breach, bold=False)


class Domains(Rule):
    """A domain imports no other but the `allowed`, and only cli and batch lie above the domains."""

    allowed = fields.ListField(subfield=fields.StringField())

    def breaches(self, graph):
        for a, b in edges(graph):
            pair = package(a), package(b)
            upward = is_domain(a) and pair[1] in ("cli", "batch")
            foreign = is_domain(b) and pair[0] not in ("cli", "batch", pair[1])
            if upward or (foreign and " -> ".join(pair) not in self.allowed):
                yield f"{a} -> {b}"


class Numerics(Rule):
    """In a domain, only the modules of the `workflow` import io or report. Others may name a record as a type."""

    workflow = fields.ListField(subfield=fields.StringField())

    def breaches(self, graph):
        nodes = list(syntax("jaxinv"))
        guards = [
            node
            for *_, node in nodes
            if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        ]
        types = {statement for guard in guards for statement in guard.body}
        for module, place, node in nodes:
            for name in imported(node) if node not in types else ():
                free = any(fnmatch.fnmatch(module, f"jaxinv.*.{pattern}") for pattern in self.workflow)
                if is_domain(module) and package(name) in ("io", "report") and not free:
                    yield f"{place}: {name}"


class Private(Rule):
    def breaches(self, graph):
        for module, place, node in syntax("jaxinv"):
            for name in imported(node):
                foreign = package(name) != package(module) or name.startswith("jaxinv_kernels")
                if foreign and any(map(is_private, name.split("."))):
                    yield f"{place}: {name}"


class Acyclic(Rule):
    def breaches(self, graph):
        sorter = graphlib.TopologicalSorter()
        for a, b in edges(graph):
            sorter.add(b, a)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            yield " -> ".join(error.args[1])


class Commands(Rule):
    """cli imports only what a package lists in ``__all__``, and reaches for no private attribute."""

    def breaches(self, graph):
        nodes = list(syntax("jaxinv/cli"))
        packages = {
            (module, name) for module, _, node in nodes for name in imported(node) if name.count(".") == 1
        }
        for module, place, node in nodes:
            names = imported(node)
            if isinstance(node, ast.Attribute):
                owner = f"jaxinv.{getattr(node.value, 'id', '')}"
                names = [f"{owner}.{node.attr}"] if (module, owner) in packages and package(owner) else []
                if is_private(node.attr) and owner != "jaxinv.os":
                    yield f"{place}: {node.attr}"
            yield from (f"{place}: {name}" for name in names if not self.is_public(name))

    @staticmethod
    def is_public(name):
        parent, _, last = name.rpartition(".")
        if package(name) == "cli" or last == "__version__" or name == "jaxinv":
            return True
        if package(name) in INTERNAL or name.count(".") > 2 or name.startswith("jaxinv_kernels"):
            return False
        return name == f"jaxinv.{package(name)}" or last in importlib.import_module(parent).__all__
