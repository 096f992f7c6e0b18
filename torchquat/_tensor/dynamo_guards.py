"""The conditions under which Dynamo may use a graph of quaternion operations again."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn
from torch._dynamo import eval_frame
from torch._dynamo.guards import GuardBuilder, install_guard
from torch._dynamo.source import GlobalStateSource, is_constant_source


def _on_answer(builder: Any, guard: Any, question: Callable[[Any], object]) -> None:
    """``question`` must say of the guarded value what it says now."""
    answer = question(builder.get(guard))
    builder.get_guard_manager(guard).add_lambda_guard(
        lambda value: question(value) == answer,
        [f"{question.__name__}({guard.name}) == {answer!r}"],
        guard.user_stack,
    )


def _is_parameter_is_buffer(value: Any) -> tuple[bool, bool]:
    """These depend on attributes, and Dynamo takes them to depend on the type."""
    return isinstance(value, nn.Parameter), isinstance(value, nn.Buffer)


def _same_kind(builder: Any, guard: Any) -> None:
    _on_answer(builder, guard, _is_parameter_is_buffer)


def _distinct(builder: Any, guard: Any) -> None:
    """Join the tensors of which no two may be one object."""
    builder.no_tensor_aliasing_names.append(builder.arg_ref(guard))
    builder.no_tensor_aliasing_guard_managers.append(builder.get_guard_manager(guard))


def on_quaternion(source: Any) -> None:
    """What its components' own guards don't cover."""
    install_guard(*map(source.make_guard, (GuardBuilder.TYPE_MATCH, _same_kind, _distinct)))


def on_same_object(source: Any, other: Any) -> None:
    install_guard(
        source.make_guard(functools.partial(GuardBuilder.DUPLICATE_INPUT, source_b=other))
    )


def _same_zeros(builder: Any, guard: Any) -> None:
    value = builder.get(guard)
    if value == 0 or isinstance(value, complex):
        _on_answer(builder, guard, repr)


def on_sign_of_zero(source: Any) -> None:
    """Dynamo compares numbers with ==, but the sign of a zero chooses the side of a cut."""
    if source is not None and not is_constant_source(source):
        install_guard(source.make_guard(_same_zeros))


def _in_fullgraph_call(_: Any = None) -> bool:
    """Only such a call collects the reasons for skipping frames."""
    return getattr(eval_frame.dynamo_tls, "skip_reasons", None) is not None


def _fullgraph(builder: Any, guard: Any) -> None:
    builder.guard_manager.root.add_lambda_guard(
        _in_fullgraph_call, ["quaternions were traced for fullgraph=True"], guard.user_stack
    )


def on_fullgraph() -> None:
    """Dynamo would give the graph to a default compile too, which is promised eager behaviour."""
    if _in_fullgraph_call():  # export traces outside of one
        install_guard(GlobalStateSource().make_guard(_fullgraph))
