"""What every format checks before it sets memory aside."""

from ..._notices import FormatError

MAX_PIXELS = 120_000_000


def check_size(width: int, height: int, name: str, channels: int = 1) -> None:
    """More than four channels count as more pixels."""
    if min(width, height, channels) < 1:
        raise ValueError("it has no pixels")
    if width * height * max(4, channels) > 4 * MAX_PIXELS:
        raise FormatError(f"{name}: the picture is above the limit of {MAX_PIXELS:,} pixels")
