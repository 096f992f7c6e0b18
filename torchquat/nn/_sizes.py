"""Options that hold one size for each axis of space."""

from collections.abc import Sequence

from .._arguments import integer

Sizes = int | Sequence[int]


def per_axis(sizes: Sizes, count: int, name: str, low: int) -> tuple[int, ...]:
    """``count`` checked sizes, from one for all axes or one for each."""
    given = tuple(sizes) if isinstance(sizes, (tuple, list)) else (sizes,)
    if len(given) not in (1, count):
        raise ValueError(f"{name} must be a number, or {count} of them, not {sizes}")
    return tuple([integer(size, name, low) for size in given]) * (count // len(given))
