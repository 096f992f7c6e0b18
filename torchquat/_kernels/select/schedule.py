"""How many swaps a search may make, and how rows and columns share them."""

from collections.abc import Iterator
from typing import NamedTuple

DEFAULT_EPS = 0.05
DEFAULT_SWEEPS = 50


def default_max_swaps(k: int) -> int:
    """Far above what any start has needed: a guard against rounding that cycles."""
    return 100 + 20 * k


class Schedule(NamedTuple):
    """At most ``steps`` swaps, in *phases* of ``phase_length`` on the rows and columns alternately.

    With ``fixed_steps`` the torch kernels take every step, and read nothing back from the device.
    Unless ``literal``, a back end may swap in another order than the largest coefficient first.
    """

    steps: int
    phase_length: int
    fixed_steps: bool
    literal: bool

    @classmethod
    def of_sweeps(cls, sweeps: int, k: int, literal: bool = False) -> "Schedule":
        """The paper's: each phase lasts until its side is dominant."""
        return cls(2 * sweeps * default_max_swaps(k), default_max_swaps(k), False, literal)

    @classmethod
    def of_steps(cls, steps: int) -> "Schedule":
        return cls(steps, max(1, min(4, (steps + 1) // 2)), True, True)

    def phases(self) -> Iterator[int]:
        """The steps of each phase."""
        for spent in range(0, self.steps, self.phase_length):
            yield min(self.phase_length, self.steps - spent)

    def after(self, phases: int) -> "Schedule":
        return self._replace(steps=max(0, self.steps - phases * self.phase_length))
