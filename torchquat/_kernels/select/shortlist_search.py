"""MaxVol and RectMaxVol on one matrix X that is long, or whose rows aren't all allowed.

The usual kernels select among the rows of a shortlist. A pass over X then finds the rows that break
the bound, and they join the list. Only the last pass has to be exact, and it writes the result.

With S = U Σ Vᴴ for dominant rows S, Y = X V Σ⁻¹ is a well-conditioned basis with X's
coefficients. Going through Y is backward stable, unlike a product with an ill-conditioned S⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh, multiply_AhB
from ..algebra.indices import take_filled_rows, take_slots
from ..algebra.matrices import adjoint, real_diagonal_matrix
from ..factor.bases import orthonormalize_rows
from ..factor.spectral import band_eigh, band_svd
from .passes import ScaledMatrix
from .rect_maxvol import Goal, starting_rows, verified_rect_maxvol
from .schedule import DEFAULT_EPS, default_max_swaps
from .shortlist import Shortlist, shortlist_length
from .swaps import set_unit_rows_, squared_limit
from .tall_maxvol import tall_maxvol

# Up to this condition number, one product leaves C S − X at rounding.
_WELL_CONDITIONED = 16
# A screening pass may be wrong by this share.
_MARGIN = 0.01
# After a coefficient whose square is above this, Y is no longer well-conditioned.
_LARGE_GROWTH = 256


class Found(NamedTuple):
    """A batch of results, in which an empty slot has zero coefficients."""

    rows: Tensor
    coefficients: Tensor
    rank: Tensor
    swaps: Tensor
    bound: Tensor
    converged: Tensor


class _Search:
    """``rows`` ``(1, r)`` are places on the list. Small factors are kept in float64."""

    def __init__(self, shortlist: Shortlist) -> None:
        self.list, self.matrix = shortlist, shortlist.matrix
        self.k, self.eps = self.matrix.a.shape[2], torch.finfo(self.matrix.a.dtype).eps
        self.rank = self.swaps = 0
        self.rows = shortlist.names[None, :0]
        self.noise: Tensor | None = None  # rows of σ I in the basis Y, which are always selected

    def rebase(self, selected: Tensor, rank: int) -> None:
        """Choose Y from rows of X. Its columns past the rank are zero."""
        _, values, vh = band_svd(selected.double(), False)
        values = values.clamp_min(values[0, 0] * self.eps**2)
        is_kept = torch.arange(self.k, device=values.device) < rank
        self.to_basis = adjoint(vh) * torch.where(is_kept, 1 / values, 0)[..., None]
        self.to_basis = self.to_basis.to(self.matrix.a.dtype)
        self.null_space = adjoint(vh[:, rank:])
        self.condition = float(values[0, 0] / values[0, rank - 1]) if rank else 1.0

    def in_basis(self, places: Tensor | None = None) -> Tensor:
        """Rows of Y, rounded as a pass rounds them: all on the list, or those at ``places``."""
        if places is None:
            return self.list.part.times(self.to_basis, kept=self.k)[1]
        y = self.list.part.part(places[0].clamp_min(0)).times(self.to_basis, kept=self.k)[1]
        return y * (places >= 0)[..., None, None]

    def inverse_factors(self) -> tuple[Tensor, Tensor]:
        """T and Q with orthonormal rows, for which Y[rows]⁺ = T Q. So Y T has the norms."""
        selected = self.in_basis(self.rows).double()
        if self.noise is not None:
            selected = torch.cat((selected, self.noise), 1)
        q, t = orthonormalize_rows(adjoint(selected))
        return adjoint(t), q

    def measure(
        self, by_largest: bool, *, kept: int = 0, exactly: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The size of each row's coefficients, and the first ``kept`` of them."""
        t, q = self.inverse_factors()
        second, rough = multiply(t, q) if kept or by_largest else t, False
        if exactly:
            is_fused = self.condition <= _WELL_CONDITIONED and self.noise is None
        else:
            is_fused = 32 * self.condition * self.eps < _MARGIN
            rough = 32 * self.condition * torch.finfo(torch.float32).eps < _MARGIN
        factors = (
            (multiply(self.to_basis.double(), second),) if is_fused else (self.to_basis, second)
        )
        return self.matrix.times(*factors, kept=kept, by_largest=by_largest, rough=rough)

    def with_slack(self, limit: float) -> float:
        """A pass rounds otherwise than the kernels, which must not count as a failure."""
        return limit * (1 + 96 * self.eps)

    def screen(self, improve: Callable[[float], bool], limit: float, by_largest: bool) -> None:
        """``improve(worst size)`` selects anew on the list, and says whether that changed much."""
        while not self.list.is_whole:
            sizes, _ = self.measure(by_largest, exactly=False)
            worst, is_all = self.list.take_worst(sizes, limit * (1 - _MARGIN))
            # A norm only falls as rows are added, so a row that has passed once is done.
            if not worst or not improve(worst) or (is_all and not by_largest):
                return

    def verify(
        self, improve: Callable[[float], bool], limit: float, by_largest: bool, keeps: bool
    ) -> tuple[Tensor, Tensor]:
        while True:
            sizes, kept = self.measure(by_largest, kept=self.rows.shape[1] * keeps)
            worst, _ = self.list.take_worst(sizes, self.with_slack(limit))
            if not worst or not improve(worst):
                return sizes, kept
            del kept  # or the next ones would be made beside them
            self.screen(improve, limit, by_largest)

    def names(self) -> Tensor:
        return take_slots(self.list.names[None], self.rows)

    def found(self, coefficients: Tensor, size: Tensor, limit: float) -> Found:
        rank, swaps = self.rows.new_tensor([[self.rank], [self.swaps]])
        converged = size <= self.with_slack(limit)
        return Found(self.names(), coefficients, rank, swaps, size.sqrt()[None], converged[None])


class _MaxVol(_Search):
    """It starts with a search that ends where a rough pass finds no row above the bound."""

    def __init__(
        self, shortlist: Shortlist, eps: float, max_swaps: int, given: int, literal: bool
    ) -> None:
        super().__init__(shortlist)
        self.tolerance, self.max_swaps, self.literal = eps, max_swaps, literal
        self.limit = squared_limit(1 + eps, self.matrix.a)
        self.rows = torch.arange(given, device=self.rows.device)[None]
        # The paper's order needs a pass before each swap, unless the list has every row.
        self.most_swaps = 0 if literal and not shortlist.is_whole else max_swaps
        self.improve(torch.inf)
        self.most_swaps = 1 if literal else max_swaps
        self.screen(self.improve, self.limit, True)
        while self.rank < self.k and self._finds_more_rank():
            self.screen(self.improve, self.limit, True)

    def _swap(self, rows_of_list: Tensor) -> None:
        start = self.rows[self.rows >= 0][None]
        budget = min(self.most_swaps, self.max_swaps - self.swaps)
        options = budget, start if start.numel() else None, self.literal
        found = tall_maxvol(rows_of_list, self.tolerance, *options)
        self.rows, self.swaps = found.rows, self.swaps + int(found.swaps)

    def improve(self, worst: float) -> bool:
        before = self.swaps, self.rank
        if worst > _LARGE_GROWTH or self.condition <= _WELL_CONDITIONED:
            x = self.list.part.entries()
            self._swap(x)
            self.rank = int((self.rows >= 0).sum())
            self.rebase(take_filled_rows(x, self.rows), self.rank)
        # Where rounding moves the coefficients, the list must see the ones that a pass sees.
        if self.condition > _WELL_CONDITIONED and not (self.literal and self.swaps > before[0]):
            self._swap(self.in_basis())
        return self.swaps > before[0] or self.rank > before[1]

    def _finds_more_rank(self) -> bool:
        rank = self.rank
        if (
            self.list.is_whole
            or not self.list.take_worst(self.matrix.times(self.null_space)[0], 0)[0]
        ):
            return False
        return self.improve(torch.inf) and self.rank > rank


class _RectMaxVol(_Search):
    """It goes on from the basis of a MaxVol search, with the first ``given`` rows of its list."""

    def __init__(self, dominant: _MaxVol, goal: Goal, given: int, noise: Tensor | None) -> None:
        super().__init__(dominant.list)
        self.goal, self.limit = goal, squared_limit(goal.tau, self.matrix.a)
        self.rank, self.rows = dominant.rank, torch.arange(given, device=self.rows.device)[None]
        self.to_basis, self.condition = dominant.to_basis, dominant.condition
        if noise is not None:
            stack = take_filled_rows(self.list.part.entries(), dominant.rows).double(), noise
            self.rebase(torch.cat(stack, 1), self.k)
            self.noise = multiply(noise, self.to_basis.double())
        else:
            self.rows = starting_rows(self.in_basis(), dominant.rows, self.rows, goal)

    def run(self) -> None:
        start = self.rows
        self.improve()
        # Where the count ends the search, no bound will show that the list lacked the best rows.
        for _ in range(2):
            count = self.rows.shape[1]
            is_counted = count > start.shape[1] and count in (
                self.goal.min_rows,
                self.goal.max_rows,
            )
            if self.list.is_whole or not is_counted:
                break
            sizes = self.measure(False, exactly=False)[0]
            listed = sizes[self.list.names].index_fill(0, self.rows[0], 0).max()
            if not self.list.take_worst(sizes, float(listed))[0]:
                break
            self.rows = start
            self.improve()
        self.screen(self.improve, self.limit, False)

    def improve(self, worst: float = 0.0) -> bool:
        count, y, rows = self.rows.shape[1], self.in_basis(), self.rows
        counts, added = self.goal[1:], 0 if self.noise is None else self.k
        if self.noise is not None:
            y = torch.cat((self.noise, y.double()), 1)
            rows = torch.cat((torch.arange(added, device=y.device)[None], rows + added), 1)
        goal = Goal(self.goal.tau, *(min(each + added, y.shape[1]) for each in counts))
        self.rows = verified_rect_maxvol(y, rows, goal, False).rows[:, added:] - added
        return self.rows.shape[1] > count

    def _factor_for_all_allowed(self, allowed: Tensor) -> Tensor:
        """What T would be with every allowed row selected."""
        noise = 0 * self.to_basis.double() if self.noise is None else self.noise
        gram = multiply_AhB(noise, noise)
        for rows in allowed.nonzero()[:, 0].split(8 * shortlist_length(self.k)):
            y = self.matrix.part(rows).times(self.to_basis, kept=self.k)[1].double()
            gram = gram + multiply_AhB(y, y)
        values, vectors = band_eigh(gram)
        return vectors * values.clamp_min(values.max() * self.eps**2).rsqrt()[..., None]

    def serve_forbidden_rows(self, is_forbidden: Tensor) -> None:
        """Add the rows that shorten the longest forbidden one most, if all can become short."""

        def longest(t: Tensor) -> tuple[Tensor, Tensor]:
            sizes = self.matrix.times(self.to_basis, t)[0]
            return sizes, sizes.where(is_forbidden, 0).argmax()

        t, has_hope = self.inverse_factors()[0], False
        while (room := self.goal.max_rows - self.rows.shape[1]) > 0:
            sizes, worst = longest(t)
            if not is_forbidden[worst] or sizes[worst] <= self.with_slack(self.limit):
                return
            if not has_hope:
                least, at = longest(self._factor_for_all_allowed(~is_forbidden))
                if not (has_hope := bool(least[at] <= self.limit)):
                    return
            target = self.matrix.part(worst[None]).times(self.to_basis, t, kept=self.k)[1]
            gains = self.matrix.times(self.to_basis, multiply_ABh(t, target.double()))[0]
            gains = (gains / (1 + sizes)).masked_fill_(is_forbidden, -1)
            gains[self.names()[0]] = -1
            # Several at a time once there are many, which bounds the number of passes.
            best = gains.topk(min(room, 1 + self.rows.shape[1] // (8 * self.k))).indices
            self.list.add(best)
            places = torch.isin(self.list.names, best).nonzero().T
            self.rows = torch.cat((self.rows, places), 1)
            t = self.inverse_factors()[0]


def _dominant(
    matrix: ScaledMatrix, allowed: Tensor | None, required: Tensor, length: int = 0
) -> _MaxVol:
    k = matrix.a.shape[2]
    shortlist = Shortlist(matrix, allowed, required, max(length, shortlist_length(k)))
    return _MaxVol(shortlist, DEFAULT_EPS, default_max_swaps(k), 0, False)


def rank_by_shortlist(matrix: ScaledMatrix) -> int:
    return _dominant(matrix, None, matrix.a.new_empty(0, dtype=torch.int64)).rank


def maxvol_by_shortlist(
    matrix: ScaledMatrix,
    allowed: Tensor | None,
    start: Tensor,
    eps: float,
    max_swaps: int,
    literal: bool,
    keeps: bool,
) -> Found:
    """The rows of ``start`` ``(r,)`` come first, as far as they are allowed and independent."""
    start = start if allowed is None else start[allowed[start]]
    shortlist = Shortlist(matrix, allowed, start, shortlist_length(matrix.a.shape[2]))
    search = _MaxVol(shortlist, eps, max_swaps, len(start), literal)
    sizes, coefficients = search.verify(search.improve, search.limit, True, keeps)
    rows = search.names()
    sizes[rows[rows >= 0]] = 1
    if keeps:
        set_unit_rows_(coefficients.permute(0, 2, 3, 1), rows)
    return search.found(coefficients, sizes.max().clamp_min(1), search.limit)


def rect_maxvol_by_shortlist(
    matrix: ScaledMatrix,
    allowed: Tensor | None,
    start: Tensor,
    goal: Goal,
    noise: Tensor | None,
    keeps: bool,
) -> Found:
    """All rows of ``start`` ``(r,)`` are kept. ``noise`` ``(1, k)`` is σ in each column's units."""
    dominant = _dominant(matrix, allowed, start, 4 * goal.min_rows)
    stacked = None if noise is None else real_diagonal_matrix(noise.double())
    search = _RectMaxVol(dominant, goal, len(start), stacked)
    search.run()
    if allowed is not None:
        search.serve_forbidden_rows(~allowed.index_fill(0, start, True))
    sizes, coefficients = search.verify(search.improve, search.limit, False, keeps)
    sizes[search.names()[0]] = 0
    return search.found(coefficients, sizes.max(), search.limit)
