"""The plain layout: quaternion channel c is the real channels 4c to 4c + 3, as w, x, y, z."""

from torch import Tensor

from .._tensor import QuaternionTensor
from ._leaf import refuse_proxy


def require_floating(input: object) -> None:
    if isinstance(input, QuaternionTensor):
        return
    if not isinstance(input, Tensor) or not input.is_floating_point():
        refuse_proxy(input)
        found = input.dtype if isinstance(input, Tensor) else type(input).__name__
        raise TypeError(f"input must be a QuaternionTensor or a real floating tensor, not {found}")


def _has_channels(size: int, each: int, channels: int | None) -> bool:
    return size % each == 0 if channels is None else size == each * channels


def to_plain(input: Tensor, channels: int | None, space: tuple[str, ...]) -> Tensor:
    """Either kind of input, checked, as ``(..., 4·channels, *space)``.

    ``space`` names the axes after the channels. If there are any, at most one axis comes before.
    Without ``channels``, any number of them will do.
    """
    require_floating(input)
    is_plain, axis = not isinstance(input, QuaternionTensor), -1 - len(space)
    fits = input.ndim >= -axis and _has_channels(input.shape[axis], 4 if is_plain else 1, channels)
    if not fits or (space and input.ndim > 1 - axis):
        quaternions, plain = (
            ", ".join(("N" if space else "...", str(size), *space))
            for size in (("C", "4·C") if channels is None else (channels, 4 * channels))
        )
        raise ValueError(
            f"input must be a QuaternionTensor ({quaternions}) or a plain tensor ({plain}), not a "
            f"{'plain tensor' if is_plain else 'QuaternionTensor'} {tuple(input.shape)}"
        )
    if isinstance(input, QuaternionTensor):
        return input.components.movedim(-1, axis).flatten(axis - 1, axis)
    return input


def split_components(x: Tensor, dim: int | None, layer: str) -> tuple[Tensor, int]:
    """A plain ``x`` with its axis ``dim`` split into channels and components; the latter's axis."""
    if dim is None and x.ndim not in (2, 4):
        raise ValueError(
            f"a plain input {tuple(x.shape)} doesn't show which axis holds the components; "
            f"give {layer} dim=1 for channels, or dim=-1 for features"
        )
    axis = 1 if dim is None else dim
    if not -x.ndim <= axis < x.ndim or x.shape[axis] % 4:
        raise ValueError(
            f"a plain input needs a multiple of 4 along axis {axis}, not {tuple(x.shape)}"
        )
    return x.unflatten(axis, (x.shape[axis] // 4, 4)), axis if axis < 0 else axis + 1


def from_plain(output: Tensor, input: Tensor, space: int) -> Tensor:
    """``output``, which has ``space`` axes after its channels, as the same kind as ``input``."""
    if not isinstance(input, QuaternionTensor):
        return output
    axis = -1 - space
    return QuaternionTensor(output.unflatten(axis, (output.shape[axis] // 4, 4)).movedim(axis, -1))
