"""The API reference: a page for each public module, with every name in its ``__all__``."""

import inspect
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import torchquat as tq

MODULES = (
    tq,
    tq.linalg,
    tq.nn,
    tq.transforms,
    tq.fft,
    tq.io,
    tq.metrics,
    tq.motion,
    tq.distributed,
)


def _definitions(module: ModuleType) -> dict[str, Any]:
    public = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: value for name, value in public.items() if callable(value)}


def _is_ours(value: Any) -> bool:
    return value.__module__.partition(".")[0] == "torchquat"


def _members(kind: type) -> dict[str, Any]:
    """The methods and properties that we add. One that overrides torch's is documented there."""
    foreign = {name for base in kind.__mro__ if not _is_ours(base) for name in vars(base)}
    return {
        name: value
        for base in filter(_is_ours, reversed(kind.__mro__))
        for name, value in vars(base).items()
        if not name.startswith("_")
        and isinstance(value, (property, classmethod, staticmethod, FunctionType))
        and (value.__doc__ or name not in foreign)
    }


def undocumented() -> list[str]:
    missing = []
    for module in MODULES:
        for name, value in _definitions(module).items():
            # A dataclass without a docstring is given its signature as one.
            if _is_ours(value) and (not value.__doc__ or value.__doc__.startswith(f"{name}(")):
                missing.append(f"{module.__name__}.{name}")
            members = _members(value) if inspect.isclass(value) else {}
            missing += [f"{name}.{member}" for member, each in members.items() if not each.__doc__]
    return missing


def _page(module: ModuleType) -> str:
    title, definitions = module.__name__, _definitions(module)
    lines = [title, "=" * len(title), "", f".. automodule:: {title}", ""]
    lines += [
        ".. autosummary::",
        "   :nosignatures:",
        "",
        *(f"   {name}" for name in definitions),
        "",
    ]
    for name, value in definitions.items():
        lines.append(f".. auto{'class' if inspect.isclass(value) else 'function'}:: {name}")
        if inspect.isclass(value) and (members := _members(value)):
            lines.append(f"   :members: {', '.join(members)}")
        lines.append("")
    return "\n".join(lines)


def write_pages(source: Path) -> list[str]:
    """Returns their names, as a table of contents needs them."""
    (source / "reference").mkdir()
    pages = {f"reference/{module.__name__}": _page(module) for module in MODULES}
    for name, text in pages.items():
        (source / f"{name}.rst").write_text(text, encoding="utf-8")
    return list(pages)
