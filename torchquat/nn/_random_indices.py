"""The layer's indices from a user's generator, drawn alike in both passes of a checkpoint.

A checkpoint rewinds torch's global generators before it runs its function again, but no other. So
a call inside one takes a number from the global generator as its ticket, and files the state of
the user's under it. The second pass gets the same ticket, and draws from a copy of that state.
"""

from collections import OrderedDict
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from .._kernels.runtime.internals import in_function_forward
from .._kernels.runtime.tracing import not_compiled
from .._kernels.select.source import Source
from .._selection.registry import METHODS

# Nothing tells when a graph is freed, so the latest are kept. A CPU generator's state is 5 kB.
_MOST_STATES = 4096


@dataclass
class _Draw:
    generator: torch.Generator  # kept alive, so that no other one gets its id
    state: Tensor
    is_ambiguous: bool  # another draw has the same ticket, since the user has set the same seed
    was_repeated: bool = False


_states: OrderedDict[tuple[int, int], _Draw] = OrderedDict()


def check_generator(generator: torch.Generator | None, method: str) -> torch.Generator | None:
    if generator is None:
        return None
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, not {generator!r}")
    random = [name for name, known in METHODS.items() if "generator" in known.options]
    if method not in random:
        raise ValueError(
            f"with generator=, method must be one of {', '.join(map(repr, random))}, not {method!r}"
        )
    return generator


def _may_be_checkpointed() -> bool:
    """The reentrant kind runs in an ``autograd.Function``, the other under saved-tensor hooks."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("raised if there are any"):
            return in_function_forward()
    except RuntimeError:
        return True


def _for_this_pass(generator: torch.Generator) -> torch.Generator:
    in_backward = ModuleTracker().is_bw
    # A gradient hook runs in the backward pass too, but without autograd.
    is_second_pass = in_backward and torch.is_grad_enabled()
    if not (is_second_pass or _may_be_checkpointed()):
        return generator
    ticket = id(generator), int(torch.randint(2**62, (), device="cpu"))
    draw, state = _states.get(ticket), generator.get_state()
    if in_backward and draw and not draw.is_ambiguous:
        draw.was_repeated = True
        if torch.equal(draw.state, state):
            return generator  # a global one: it was rewound, and must advance as it did before
        return torch.Generator(generator.device).set_state(draw.state)
    if is_second_pass:
        _states.pop(ticket, None)
        raise RuntimeError(
            "CUR can't repeat its random indices in the backward pass: a checkpoint needs "
            f"preserve_rng_state=True, at most {_MOST_STATES} draws between its two passes, and "
            "another global seed than any forward pass that has had no backward pass"
        )
    is_waiting = draw is not None and not draw.was_repeated and not torch.equal(draw.state, state)
    _states[ticket] = _Draw(generator, state, is_waiting)
    _states.move_to_end(ticket)
    if len(_states) > _MOST_STATES:
        _states.popitem(last=False)
    return generator


@not_compiled
def draw_in_images(
    planes: Tensor, scale: Tensor, rank: int, method: str, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    choose = METHODS[method].with_options(generator=_for_this_pass(generator))
    rows, cols = choose(Source.of_planes(planes, scale), rank)
    return rows.contiguous(), cols.contiguous()
