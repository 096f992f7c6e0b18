// Entry points: linear systems, and what else runs on bundles of small contiguous matrices.
#pragma once

#include "factor/bundled.h"
#include "factor/elimination.h"
#include "factor/triangular.h"

namespace torchquat {

// X = A⁻¹ B, or A⁻¹ for a B without columns, where it `is_solved`. The others have a pivot below
// `least_pivot`, with A's columns at size one.
TORCHQUAT_EXPORT Status solve_systems(const Caller& caller, const Array& a, const Array& b,
                                      double least_pivot, const Array& x, const Array& is_solved) {
  return run_batch(caller, a, a.size[1] + x.size[2], [&](auto zero, Index item) {
    using T = decltype(zero);
    const Index n = a.size[1];
    OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    const std::vector<T> scales = scale_columns_to_one(work);
    // The lanes run across the right-hand sides, so this solves Xᴴ Uᴴ Lᴴ = B[order]ᴴ.
    Entries<T> u_adjoint(n, n);
    bool is_regular = true;
    const Indices order = eliminate(work, [&](Index i, Index j, const Quaternion<T>& entry) {
      u_adjoint(j, i) = i == j ? inverse_or_zero(conjugate(entry)) : conjugate(entry);
      if (i == j) is_regular &= modulus(entry) > least_pivot && modulus(entry) < infinity<T>;
    });
    if (!(*is_solved.item<bool>(item) = is_regular)) return;
    Entries<T> l_adjoint(n, n);
    for_each(n, n, [&](Index i) {
      for (Index j = 0; j < i; ++j) l_adjoint(j, i) = conjugate(work.get(i, j));
    });
    const Strided<T> sides(b, item), solution(x, item);
    const bool inverts = b.size[2] == 0;
    const auto solve = [&](Index begin, Index end) {
      const Index first = begin * lanes<T>, last = std::min(x.size[2], end * lanes<T>);
      OwnedPanel<T> part(last - first, n);
      part.clear();
      for (Index t = first; t < last; ++t) {
        if (inverts) part.set(t - first, t, one<T>);
        for (Index i = 0; i < n && !inverts; ++i)
          part.set(t - first, i, conjugate(sides.get(order[i], t)));
      }
      // The identity's columns are taken in the order of the pivots, so they start with zeros.
      const Index skipped = inverts ? first : 0;
      divide_by_upper(part.column_range(skipped, n),
                      l_adjoint.part(skipped, skipped, n - skipped, n - skipped), Diagonal::unit);
      divide_by_lower<T>(part, u_adjoint, Diagonal::inverted);
      for (Index i = 0; i < n; ++i) {
        for (Index t = first; t < last; ++t)
          solution.set(i, inverts ? order[t] : t, conjugate(part.get(t - first, i)) / scales[i]);
      }
    };
    for_ranges(divide_up(x.size[2], lanes<T>), n * n, blocks_together, solve);
  });
}

TORCHQUAT_EXPORT Status solve_bundled(const Caller& caller, const Array& a, const Array& b,
                                      double least_pivot, const Array& x, const Array& is_solved) {
  const Index n = a.size[1], k = x.size[2];
  return run_bundles(caller, a, n * n * (n + k), [&](auto zero, Items items) {
    using T = decltype(zero);
    const Bundle<T> matrix(n, n), sides(n, k);
    matrix.read(a, items);
    b.size[2] == 0 ? sides.set_identity() : sides.read(b, items);
    write_lanes<bool>(solve_bundle(matrix, sides, T(least_pivot)), is_solved, items);
    sides.write(x, items);
  });
}

TORCHQUAT_EXPORT Status cholesky_bundled(const Caller& caller, const Array& a, const Array& l,
                                         const Array& info) {
  const Index n = a.size[1];
  return run_bundles(caller, a, n * n * (n / 4 + 1), [&](auto zero, Items items) {
    const Bundle<decltype(zero)> work(n, n);
    work.read(a, items);
    write_lanes<int>(factor_cholesky(work), info, items);
    work.write(l, items);
  });
}

TORCHQUAT_EXPORT Status exponential_bundled(const Caller& caller, const Array& a,
                                            const Array& squarings, Index degree,
                                            const Array& out) {
  const Index n = a.size[1];
  return run_bundles(caller, a, degree * n * n * n, [&](auto zero, Items items) {
    using T = decltype(zero);
    Bundle<T> work(n, n);
    work.read(a, items);
    Vector<T> counts{};
    for (int l = 0; l < lanes<T>; ++l) counts[l] = *squarings.item<T>(items.in_lane(l));
    exponentiate(work, counts, degree);
    work.write(out, items);
  });
}

TORCHQUAT_EXPORT Status multiply_bundled(const Caller& caller, const Array& a, const Array& b,
                                         const Array& out) {
  const Index m = a.size[1], k = a.size[2], n = b.size[2];
  return run_bundles(caller, a, m * n * (k + 2), [&](auto zero, Items items) {
    const Bundle<decltype(zero)> left(m, k), right(k, n), product(m, n);
    left.read(a, items);
    right.read(b, items);
    multiply_bundles(left, right, product);
    product.write(out, items);
  });
}

}  // namespace torchquat
