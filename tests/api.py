"""Writes docs/api.md from the docstrings: ``python -m tests.api``."""

import inspect
from pathlib import Path

import jaxinv
from jaxinv.core.results import InversionResult
from tests.released import record

INTRODUCTION = """# API

These are all the public names. `help()` on each gives its arguments, units and result. A *traceable* function works
under `jit`, `vmap` and `grad`; the others take and return NumPy. Every *result* has `plot()`, `report(path)`,
`to_xarray()` and `warnings`. See [conventions](conventions.md) and [gradients](gradients.md).
"""


def kind(package, item):
    if inspect.isclass(item):
        return "result" if issubclass(item, InversionResult) else "class"
    plain = package in ("jaxinv", "jaxinv.io", "jaxinv.batch") or hasattr(item, "_convenient")
    return "function" if plain else "traceable"


def page():
    public, parts = dict(record.public()), [INTRODUCTION]
    for module in [jaxinv, *(getattr(jaxinv, name) for name in jaxinv._SUBPACKAGES)]:
        parts.append(f"\n## {module.__name__}\n\n| Name | Kind | What it is |\n|---|---|---|\n")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            item, prefix = getattr(module, name), f"{module.__name__}.{name}."
            text = (
                " ".join(inspect.getdoc(item).partition("\n\n")[0].split())
                .replace("``", "`")
                .replace("|", "\\|")
            )
            methods = [
                f"`{key.removeprefix(prefix)}`"
                for key, member in public.items()
                if key.startswith(prefix)
                and (inspect.isfunction(member) or inspect.ismethod(member))
                and not hasattr(InversionResult, member.__name__)
            ]
            text += f" Methods: {', '.join(methods)}." if methods else ""
            parts.append(f"| `{name}` | {kind(module.__name__, item)} | {text} |\n")
    return "".join(parts)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "api.md").write_text(page(), encoding="utf-8")
