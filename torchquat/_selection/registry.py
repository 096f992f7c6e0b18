"""The table of selection methods. Each module in ``methods/`` adds itself to it."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from .._arguments import choice
from .._kernels.runtime.operators import without_autograd
from .._kernels.select.source import Source
from . import methods

Chooser = Callable[[Source, int], tuple[Tensor, Tensor]]
F = TypeVar("F", bound=Callable[..., tuple[Tensor, Tensor]])


@dataclass(frozen=True)
class Method:
    """``choose(source, rank, **options)`` gives distinct rows ``(b, r)`` and columns ``(b, rank)``.

    A method has ``fixed_work`` if it reads nothing back from the device, at least once it is given
    the option ``swaps``. It is ``square`` if r is always ``rank``.
    """

    name: str
    choose: Callable[..., tuple[Tensor, Tensor]]
    options: tuple[str, ...]
    fixed_work: bool
    square: bool

    def with_options(self, **options: Any) -> Chooser:
        for option in options:
            if option not in self.options:
                raise TypeError(
                    f"method {self.name!r} has no option {option!r}; "
                    f"it has {', '.join(self.options) or 'none'}"
                )
        return functools.partial(self.choose, **options)


METHODS: dict[str, Method] = {}


def method(name: str, *, fixed_work: bool = False, square: bool = True) -> Callable[[F], F]:
    """Offer a function as ``name`` in ``cur``, ``select``, the layer and the command line."""

    def register(choose: F) -> F:
        options = tuple(inspect.signature(choose).parameters)[2:]
        METHODS[name] = Method(name, without_autograd(choose), options, fixed_work, square)
        return choose

    return register


def method_for_pictures(name: str, core: str, has_options: bool) -> str:
    """Resolve "auto". The cross core needs MaxVol, and so do its options, such as ``swaps``."""
    if choice(name, "method", ("auto", *METHODS)) != "auto":
        return name
    return "maxvol" if core == "cross" or has_options else "gram"


def find_method(name: str) -> Method:
    return METHODS[choice(name, "method", METHODS)]


for _module in pkgutil.iter_modules(methods.__path__):
    importlib.import_module(f"{methods.__name__}.{_module.name}")
