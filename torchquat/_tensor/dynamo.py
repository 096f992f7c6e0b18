"""Teaching Dynamo, the front end of ``torch.compile``, to trace quaternions.

Dynamo sees a quaternion as an object that holds its components. Each operation becomes one node of
the graph, which takes and gives plain tensors and runs the usual code between them. So Dynamo
needn't understand that code, and the later stages of the compiler see only real arithmetic.

All of this rests on Dynamo's private names, so ``compiling.py`` applies it only to the releases of
torch that it lists. Add one there when the compiler's tests pass on it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch._dynamo import variables
from torch._dynamo.bytecode_transformation import create_call_function
from torch._dynamo.exc import unimplemented
from torch._dynamo.source import AttrSource
from torch._dynamo.variables import UserDefinedObjectVariable, VariableTracker
from torch._dynamo.variables.builder import VariableBuilder, wrap_fx_proxy
from torch._library.effects import EffectType
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._kernels.runtime.failures import checks_in_graph, raise_in_graph
from .._kernels.runtime.internals import compiler_wants_one_graph
from . import dynamo_guards as guards
from .compiling import GraphNode
from .core import QuaternionTensor
from .dispatch import ORTHOGONAL, TABLE

# These concern the autograd graph or the memory of one run, which a traced node doesn't have.
_EAGER_ONLY = {
    *("grad", "grad_fn", "is_leaf", "backward", "register_hook", "retain_grad", "retains_grad"),
    *("requires_grad_", "detach_", "set_", "data_ptr", "numpy", "tolist", "share_memory_"),
    *("__repr__", "__format__"),
}
# Dynamo's own code answers these from the components, so that sizes may stay symbolic.
_FROM_COMPONENTS: dict[str, Any] = {
    "components": lambda q: q,
    "shape": lambda q: q.shape[:-1],
    "size": lambda q, dim=None: q.shape[:-1] if dim is None else q.shape[:-1][dim],
    "numel": lambda q: q.numel() // 4,
    "nelement": lambda q: q.numel() // 4,
    "nbytes": lambda q: q.numel() * q.element_size(),
    "__len__": lambda q: len(q[..., 0]),
    "__iter__": lambda q: iter([QuaternionTensor(q[i]) for i in range(len(q[..., 0]))]),
}

_SYMBOLS = torch.SymInt, torch.SymFloat, torch.SymBool
_PLAIN_VARIABLES = variables.TensorVariable, variables.SymNodeVariable

_ZERO = torch.zeros(4, device="cpu")
# The compiled code calls this, and it must not be compiled in turn.
wrap = torch.compiler.disable(lambda components: QuaternionTensor(components))


def _refuse(what: str) -> NoReturn:
    unimplemented(
        gb_type="torchquat can't trace this",
        context=what,
        explanation=f"{what} can't be part of a graph.",
        hints=["Do it outside the compiled function, use .components, or drop fullgraph=True."],
    )


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for one of the tensors or symbolic numbers that go into a node or come out."""

    position: int
    is_quaternion: bool


def _template(tx: Any, value: Any, inputs: list[Any]) -> Any:
    """A Dynamo variable as a Python value with slots. What they stand for joins ``inputs``."""
    value = value.realize()
    if isinstance(value, variables.SymNodeVariable) and value.python_type() is bool:
        return value.evaluate_expr()  # with a guard; few of torch's functions take a SymBool
    if value.python_type() in (float, complex):
        guards.on_sign_of_zero(value.source)
    if isinstance(value, (QuaternionVariable, *_PLAIN_VARIABLES)):
        if not any(value is each for each in inputs):
            inputs.append(value)
        position = next(at for at, each in enumerate(inputs) if each is value)
        return _Slot(position, isinstance(value, QuaternionVariable))
    if isinstance(value, variables.SliceVariable):
        return slice(*(_template(tx, item, inputs) for item in value.items))
    if issubclass(kind := value.python_type(), list | tuple):
        items = [_template(tx, item, inputs) for item in value.unpack_var_sequence(tx)]
        return items if issubclass(kind, list) else tuple(items)
    if isinstance(value, variables.ConstDictVariable) and kind is dict:  # keyword arguments
        pairs = value.keys_as_python_constant().items()
        return {name: _template(tx, item, inputs) for name, item in pairs}
    if not value.is_python_constant():
        _refuse(f"An argument of type {kind.__name__} to a quaternion function")
    return value.as_python_constant()


def _filled(template: Any, fill: Callable[[_Slot], Any]) -> Any:
    if isinstance(template, slice):
        return slice(*_filled((template.start, template.stop, template.step), fill))
    if type(template) in (list, tuple):
        return type(template)(_filled(item, fill) for item in template)
    if type(template) is dict:
        return {name: _filled(item, fill) for name, item in template.items()}
    return fill(template) if isinstance(template, _Slot) else template


def _slots_of(leaves: list[Any], given: list[Any]) -> tuple[list[Any], list[int]]:
    """A result's leaves with slots for its tensors and symbols, and the places of the new ones."""
    known, slots, places = list(given), list(leaves), []
    for at, leaf in enumerate(leaves):
        if isinstance(leaf, (Tensor, *_SYMBOLS)):
            if not any(leaf is each for each in known):
                known.append(leaf)
                places.append(at)
            position = next(at for at, each in enumerate(known) if each is leaf)
            slots[at] = _Slot(position, isinstance(leaf, QuaternionTensor))
    return slots, places


def _add_node(tx: Any, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """The variable for ``function(*args, **kwargs)``."""
    inputs: list[Any] = []
    templates = [_template(tx, value, inputs) for value in (*args, *kwargs.values())]
    count, names = len(args), list(kwargs)
    is_quaternion = [isinstance(each, QuaternionVariable) for each in inputs]
    layout: list[Any] = []  # of the result, as the first run on fake tensors finds it
    guards.on_fullgraph()

    def node(*plain: Any) -> tuple[Tensor, ...]:
        token = checks_in_graph.set(True)
        try:
            with torch._C._EnableTorchFunction():
                pairs = zip(plain, is_quaternion, strict=True)
                given = [QuaternionTensor(value) if wraps else value for value, wraps in pairs]
                values = _filled(templates, lambda slot: given[slot.position])
                result = function(*values[:count], **dict(zip(names, values[count:], strict=True)))
        finally:
            checks_in_graph.reset(token)
        leaves, structure = tree_flatten(result)
        if not layout:  # a later run may have a number in the place of a symbol
            layout[:] = *_slots_of(leaves, given), structure
        made = [leaves[at] for at in layout[1]]
        return tuple(q.components if isinstance(q, QuaternionTensor) else q for q in made)

    node.__name__ = node.__qualname__ = f"quaternion_{getattr(function, '__name__', 'call')}"
    plain = [each.held(tx) if isinstance(each, QuaternionVariable) else each for each in inputs]
    proxy = tx.output.create_proxy("call_function", node, tuple(v.as_proxy() for v in plain), {})
    outputs = wrap_fx_proxy(tx, proxy).unpack_var_sequence(tx)

    @functools.cache
    def variable_for(slot: _Slot) -> Any:
        if slot.position < len(inputs):  # an in-place function returns its argument
            return inputs[slot.position]
        output = outputs[slot.position - len(inputs)]
        return QuaternionVariable.of(tx, output) if slot.is_quaternion else output

    leaves, _, structure = layout
    found = [variable_for(leaf) if isinstance(leaf, _Slot) else leaf for leaf in leaves]
    return VariableTracker.build(tx, tree_unflatten(found, structure))


class QuaternionVariable(UserDefinedObjectVariable):
    """A ``QuaternionTensor`` that is given to the compiled function, or made in it."""

    def __init__(self, value: Any, components: Any, tracer: Any = None, **options: Any) -> None:
        super().__init__(value, **options)
        self.components, self.tracer = components, tracer

    @classmethod
    def of(cls, tx: Any, components: Any) -> "QuaternionVariable":
        """Dynamo reads the type and the identity of its value, so that is a new dummy."""
        made = variables.base.ValueMutationNew()
        return cls(wrap(_ZERO), components, tx.output.current_tracer, mutation_type=made)

    def held(self, tx: Any) -> Any:
        """The variable of the components."""
        tracer = tx.output.current_tracer
        if tracer is not self.tracer and tracer.source_target == "autograd.Function":
            _refuse("A QuaternionTensor that goes into an autograd.Function")
        return self.components.realize()

    def tp_getattro_impl(self, tx: Any, name: str) -> Any:
        member = inspect.getattr_static(QuaternionTensor, name, None)
        if name in _EAGER_ONLY:
            _refuse(f"QuaternionTensor.{name}")
        if name == "mT" and tx.f_globals.get("__name__") == ORTHOGONAL:
            name = "mH"
        if member is None or name in ("__class__", "__dict__", "__torch_function__"):
            return super().tp_getattro_impl(tx, name)
        if inspect.isdatadescriptor(member):
            return self.call_method(tx, name, [], {})
        return variables.LambdaVariable(lambda *a, **kw: self.call_method(tx, name, list(a), kw))

    def call_method(self, tx: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in _FROM_COMPONENTS:
            answer = variables.UserFunctionVariable(_FROM_COMPONENTS[name])
            return answer.call_function(tx, [self.held(tx), *args], kwargs)
        if name == "__setattr__" and args[0].as_python_constant() not in ("real", "vector"):
            _refuse(f"Setting QuaternionTensor.{args[0].as_python_constant()}")
        if name in _EAGER_ONLY:
            _refuse(f"QuaternionTensor.{name}")
        is_property = inspect.isdatadescriptor(inspect.getattr_static(QuaternionTensor, name))

        def member(q: QuaternionTensor, *args: Any, **kwargs: Any) -> Any:
            return getattr(q, name) if is_property else getattr(q, name)(*args, **kwargs)

        member.__name__ = name
        return _add_node(tx, member, [self, *args], kwargs)

    def _maybe_lookup_method(self, tx: Any, name: str) -> Any:
        """How Dynamo finds operators."""
        return self.tp_getattro_impl(tx, name) if hasattr(QuaternionTensor, name) else None

    def tp_richcompare_impl(self, tx: Any, other: Any, op: str) -> Any:
        return self.call_method(tx, op, [other], {})

    def tp_hash_impl(self, tx: Any) -> tuple[int, bool]:
        return id(self.value), True

    hash_impl = tp_hash_impl  # its name before torch 2.16

    def call_torch_function(self, tx: Any, fn: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if isinstance(fn, variables.TorchHigherOrderOperatorVariable):  # such as checkpoint
            return fn._call_function(tx, args, kwargs)
        return _add_node(tx, fn.as_python_constant(), args, kwargs)

    def reconstruct(self, codegen: Any) -> None:
        codegen.add_push_null(lambda: codegen.load_import_from(__name__, "wrap"))
        codegen(self.components)
        codegen.extend_output(create_call_function(1, False))


class _GraphNodeVariable(UserDefinedObjectVariable):
    def call_function(self, tx: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return _add_node(tx, args[0].get_function(), args[1:], kwargs)


def _wrap_object(usual: Any, builder: Any, value: Any) -> Any:
    if isinstance(value, GraphNode):
        return _GraphNodeVariable(value, source=builder.source)
    if type(value) is not QuaternionTensor or not compiler_wants_one_graph():
        return usual(builder, value)
    # Dynamo's own tracking of objects has no guard for a global that is also an argument.
    for known in builder.tx.output.variable_tracker_cache.values():
        if type(known) is QuaternionVariable and known.value is value:
            guards.on_same_object(builder.source, known.source)
            return known
    guards.on_quaternion(builder.source)
    source = AttrSource(builder.source, "_components_for_compiler")
    components = VariableTracker.build(builder.tx, value.components, source)
    return QuaternionVariable(value, components, source=builder.source)


def _has_quaternion(values: Any) -> bool:
    """It realizes no other lazy variable, which would add a guard to an unrelated program."""
    for value in values:
        if not (value.is_realized() or _may_hold_quaternions(value)):
            continue
        if isinstance(value, QuaternionVariable):
            return True
        if isinstance(value, variables.BaseListVariable) and _has_quaternion(value.items):
            return True
    return False


def _may_hold_quaternions(lazy: Any) -> bool:
    return issubclass(lazy.peek_type(), QuaternionTensor | list | tuple)


def _call_torch(usual: Any, function: Any, tx: Any, args: Any, kwargs: Any) -> Any:
    """Dynamo doesn't ask ``__torch_function__`` for every function, nor for tensors in a tuple."""
    is_ours = function.value in TABLE or function.value is torch.is_tensor
    if is_ours and _has_quaternion([*args, *kwargs.values()]):
        return _add_node(tx, function.value, args, kwargs)
    return usual(function, tx, args, kwargs)


def _operator_handler(usual: Any, function: Any, kinds: list[type], has_kwargs: bool) -> Any:
    """Dynamo would compute q * tensor as tensor * q, and take q == symbol for False."""
    handler = usual(function, kinds, has_kwargs)
    is_mixed = all(
        any(issubclass(kind, wanted) for kind in kinds)
        for wanted in (UserDefinedObjectVariable, _PLAIN_VARIABLES)
    )
    if not (is_mixed and variables.BuiltinVariable(function).can_insert_in_graph()):
        return handler

    def apply(tx: Any, args: Any, kwargs: Any) -> Any:
        if _has_quaternion(args):
            return _add_node(tx, function, args, kwargs)
        if any(isinstance(each, variables.SymNodeVariable) for each in args):
            for each in args:  # without fullgraph=True, or of a subclass
                if issubclass(each.python_type(), QuaternionTensor):
                    _refuse(f"An operator on a {each.python_type().__name__} and a changing number")
        return handler(tx, args, kwargs)

    return apply


def _compare_symbol(usual: Any, symbol: Any, tx: Any, other: Any, op: str) -> Any:
    """Dynamo would take symbol == q for False, as in ``q in [s]``, without asking q."""
    if issubclass(other.realize().python_type(), QuaternionTensor):
        if not isinstance(other.realize(), QuaternionVariable):
            _refuse("A comparison of a changing number and a QuaternionTensor")
        return variables.ConstantVariable.create(NotImplemented)
    return usual(symbol, tx, other, op)


def mend_operators() -> None:
    """Alone, this only breaks the graph where Dynamo would go wrong."""
    builtin = variables.BuiltinVariable
    handlers, ours = (
        builtin.call_function_handler_cache,
        _around(_operator_handler, builtin._make_handler),
    )
    builtin._make_handler = staticmethod(ours)  # type: ignore[method-assign]
    handlers.clear()
    symbols: Any = variables.SymNodeVariable
    if hasattr(symbols, "tp_richcompare_impl"):
        symbols.tp_richcompare_impl = _around(_compare_symbol, symbols.tp_richcompare_impl)


def install() -> None:
    """Raises, and changes nothing, if Dynamo lacks something that is replaced here."""
    for name in ("tp_getattro_impl", "_maybe_lookup_method", "tp_richcompare_impl"):
        getattr(UserDefinedObjectVariable, name)
    replacements = [
        (owner, name, _around(ours, getattr(owner, name)))
        for owner, name, ours in (
            (VariableBuilder, "wrap_user_defined", _wrap_object),
            (variables.TorchInGraphFunctionVariable, "call_function", _call_torch),
        )
    ]
    raise_in_graph.register_effect(EffectType.ORDERED)
    getter = torch.compiler.disable(lambda q: q.components)
    QuaternionTensor._components_for_compiler = property(getter)  # type: ignore[attr-defined]
    for replacement in replacements:
        setattr(*replacement)


def _around(ours: Callable[..., Any], usual: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(usual)(lambda *args, **kwargs: ours(usual, *args, **kwargs))
