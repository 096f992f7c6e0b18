"""The private names of torch that the package uses. None has a public equivalent that serves.

Those that extend the compiler are in ``_tensor/dynamo*.py``, since importing them takes seconds.
Check this file against each new release of torch. A name that is needed on import goes through
``_private``, so that a release without it loses only what uses it.
"""

import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import FrameType
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])


def _private(name: str, otherwise: Any = None) -> Any:
    """What torch has under ``name``; else ``otherwise``, or a function that raises."""

    def missing(*args: Any, **kwargs: Any) -> Any:
        raise RuntimeError(f"torchquat needs {name}, which torch {torch.__version__} lacks")

    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return missing if otherwise is None else otherwise


tree_leaves = _private("torch.utils._pytree.tree_leaves")
tree_map = _private("torch.utils._pytree.tree_map")
tree_map_only = _private("torch.utils._pytree.tree_map_only")
collate_tensor_fn = _private("torch.utils.data._utils.collate.collate_tensor_fn")
default_collate_fn_map = _private("torch.utils.data._utils.collate.default_collate_fn_map", {})
_FAKE_TYPES = (
    _private("torch._subclasses.fake_tensor.FakeTensor", ()),
    _private("torch._subclasses.functional_tensor.FunctionalTensor", ()),
)

# Attributes of a tensor that torch's own tools ask for.
BACKWARD_HOOKS, VERSION_COUNTER = "_backward_hooks", "_version"
# ``nn.Parameter`` sets this on an instance of a subclass, and ``isinstance`` reads it.
PARAMETER_FLAG = "_is_param"
# Functions that torch's tools call on a tensor, by their names in ``torch``.
FOREACH_PREFIX = "_foreach_"
CAN_TAKE_DATA_OF = "_has_compatible_shallow_copy_type"
MAKE_DUAL, UNPACK_DUAL = "_make_dual", "_unpack_dual"
UNSCALE_GRADIENTS = "_amp_foreach_non_finite_check_and_unscale_"


# Whether ``torch.func.grad``, ``vmap`` or the like is at work.
in_func_transform = _private("torch._C._are_functorch_transforms_active", lambda: False)
without_subclass_overrides = _private(
    "torch._C.DisableTorchFunctionSubclass", _private("torch._C.DisableTorchFunction")
)


def in_forward_mode() -> bool:
    """Unlike ``unpack_dual``, this needs no look at each tensor, which a small call would feel."""
    return torch.autograd.forward_ad._current_level >= 0


def with_forward_mode() -> AbstractContextManager[Any]:
    return torch.autograd.forward_ad._set_fwd_grad_enabled(True)


def without_tangent(tensor: Tensor) -> Tensor:
    """The primal of ``unpack_dual``, which has no rule for vmap."""
    functorch = torch._C._functorch
    if not functorch.is_batchedtensor(tensor):
        return torch.autograd.forward_ad.unpack_dual(tensor).primal
    level = functorch.maybe_get_level(tensor)
    whole, dim = functorch._unwrap_batched(tensor, level)
    return functorch._add_batch_dim(without_tangent(whole), dim, level)  # type: ignore[arg-type]


# ``vectorize=True`` and ``is_grads_batched`` use a vmap that is older than torch.func's.
is_old_batch = _private("torch._C._functorch.is_legacy_batchedtensor", lambda tensor: False)


def _old_batch_level() -> int:
    torch._C._vmapmode_increment_nesting()
    return torch._C._vmapmode_decrement_nesting()


def from_old_batch(tensor: Tensor) -> Tensor:
    """With the batch as its first axis."""
    return torch._remove_batch_dim(tensor, _old_batch_level(), 1, 0)


def to_old_batch(tensor: Tensor) -> Tensor:
    return torch._add_batch_dim(tensor, 0, _old_batch_level())


def in_function_forward() -> bool:
    """Whether the ``forward`` of an ``autograd.Function`` runs. Only it turns forward mode off."""
    return not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()


def outside_func_transforms() -> AbstractContextManager[Any]:
    return torch._C._DisableFuncTorch()


def without_func_transforms() -> AbstractContextManager[Any]:
    """Unlike ``outside_func_transforms``, this hides them from ``in_func_transform`` too."""
    return torch._functorch.pyfunctorch.temporarily_clear_interpreter_stack()


def below_gradient_transforms(tensor: Tensor) -> Tensor:
    """The tensor that ``torch.func.grad`` and ``jvp`` have wrapped. A batch of vmap stays."""
    while torch._C._functorch.is_gradtrackingtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def in_dispatch_mode() -> bool:
    """Whether something watches each of torch's operations, as a tracer does."""
    return torch._C._len_torch_dispatch_stack() > 0


def compiler_is_watching() -> bool:
    """Whether ``torch.compile`` would take up the next function that is called."""
    try:
        return torch._C._dynamo.eval_frame.get_eval_frame_callback() is not None
    except AttributeError:
        return True  # slower, but never wrong


def constant_for_compiler(function: F) -> F:
    """``torch.compiler.assume_constant_result``, without its seconds of imports."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def compiler_at_work() -> Any:
    """Dynamo's tracer, or None if no function is being traced."""
    try:
        return sys.modules["torch._dynamo.symbolic_convert"].InstructionTranslator.current_tx()
    except (KeyError, AttributeError):
        return None


@constant_for_compiler
def compiler_wants_one_graph() -> bool:
    """Whether a function is being traced with ``fullgraph=True``."""
    return bool(getattr(compiler_at_work(), "one_graph", False))


def break_graph(reason: str) -> None:
    torch._dynamo.graph_break(msg=reason)


def skip_frame(reason: str) -> None:
    """Have the compiler give up on the function that it is tracing, and run it eagerly."""
    raise torch._dynamo.exc.SkipFrame(reason)


def is_fake(tensor: Tensor) -> bool:
    """Whether ``tensor`` is one of the compiler's, which have no values."""
    return isinstance(tensor, _FAKE_TYPES)


def has_storage(tensor: Tensor) -> bool:
    """False for sparse tensors, and for the batched gradients of ``is_grads_batched``."""
    return torch._C._has_storage(tensor)


def below_autograd() -> AbstractContextManager[Any]:
    """Unlike ``no_grad``, this leaves no record of views, which would forbid changes in place."""
    return torch._C._AutoDispatchBelowADInplaceOrView()


def with_lazy_conjugation() -> AbstractContextManager[Any]:
    """Under a dispatch mode torch would ignore the flag that its own complex routines set."""
    return torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False)


def direct_apply(function: Any) -> Callable[..., Any]:
    """``function.apply`` without its steps in Python, which only ``torch.func`` needs."""
    return super(torch.autograd.Function, function).apply


_refuse_storage = _private("torch._C._set_storage_access_error_msg", lambda tensor, message: None)
# Unlike the attribute, this doesn't ask ``__torch_function__``.
itself_requires_grad = _private("torch._C._any_requires_grad", lambda tensor: False)


def storageless_tensor(cls: Any, shape: torch.Size, like: Tensor) -> Any:
    """An instance of the subclass ``cls`` that has metadata alone."""
    tensor = Tensor._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
    # Or DLPack, which passes no override, would hand out a null pointer.
    _refuse_storage(tensor, "a QuaternionTensor has no memory of its own; use its .components")
    return tensor


def check_data_assignments(check: Callable[[Tensor, Tensor], None]) -> Any:
    """Call ``check(target, source)`` before ``target.data = source``, which passes no override.

    torch gets there only for subclasses with ``__torch_dispatch__``, and under dispatch modes. The
    check lasts as long as the result is kept.
    """
    question = getattr(torch.ops.aten, CAN_TAKE_DATA_OF, None)
    if question is None:
        return None

    def answer(target: Tensor, source: Tensor) -> bool:
        check(target, source)
        with torch._C.DisableTorchFunction():
            return bool(question.default.decompose(target, source))

    library = torch.library.Library("aten", "IMPL")
    library.impl(CAN_TAKE_DATA_OF, answer, "PythonTLSSnapshot")
    return library


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _frames_of(function: Callable[..., Any]) -> Iterator[FrameType]:
    return (frame for frame in _frames() if frame.f_code is function.__code__)


def is_called_by(module: str) -> bool:
    """Whether the code of a module of ``torch.nn.utils`` has made this call.

    The frames of function modes may lie between. ``parametrize`` ends the search, since it runs
    the user's own parametrizations.
    """
    frame = inspect.currentframe()
    while frame is not None:  # without a generator, which a small call would feel
        name = frame.f_globals.get("__name__")
        if name == module or name == "torch.nn.utils.parametrize":
            return name == module
        frame = frame.f_back
    return False


def is_under_func_transform() -> bool:
    """Unlike ``in_func_transform``, this holds in ``__torch_dispatch__`` too."""
    transforms = "torch._functorch.eager_transforms", "torch._functorch.vmap"
    return any(frame.f_globals.get("__name__") in transforms for frame in _frames())


def weight_given_to_l1_loss() -> Tensor | None:
    """``F.l1_loss`` doesn't pass its weight on to a subclass. Only its own frame still has it."""
    weights = (frame.f_locals.get("weight") for frame in _frames_of(torch.nn.functional.l1_loss))
    return next((weight for weight in weights if weight is not None), None)


def is_unknown_to_torchvision(frame: FrameType | None, kind: type) -> bool:
    """Whether ``frame`` is a transform's that doesn't take this class, as ``v2.Lambda`` does."""
    is_torchvision = False
    while frame and frame.f_globals.get("__name__", "").startswith("torchvision.transforms"):
        taken = getattr(frame.f_locals.get("self"), "_transformed_types", ())
        if any(each in kind.__mro__ for each in taken):
            return False
        frame, is_torchvision = frame.f_back, True
    return is_torchvision


def in_batch_norm_fusion() -> bool:
    """torch's fusions only read a batch norm's attributes, so nothing else tells the module."""
    fusions = torch.nn.utils.fuse_conv_bn_eval, torch.nn.utils.fuse_linear_bn_eval
    return not torch.compiler.is_compiling() and any(any(_frames_of(each)) for each in fusions)


class ModuleThatNotesLoading(torch.nn.Module):
    """A module that is told when a state dict is loaded. A hook would end up in its pickles."""

    def _note_loading(self) -> None:
        raise NotImplementedError

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._note_loading()


class ModuleWithConversion(torch.nn.Module):
    """A module that has a say in how ``to``, ``cuda`` and the like convert each of its tensors."""

    def _convert(self, convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: self._convert(fn, tensor), recurse)
