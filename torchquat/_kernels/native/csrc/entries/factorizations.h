// Entry points: QR, the reductions behind SVD and eigh, and orthonormal bases.
#pragma once

#include "factor/bands.h"
#include "factor/basis.h"

namespace torchquat {
namespace {

template <class T>
Matrix<T> cleared_band(const Array& bands, Index item) {
  const Index n = bands.size[1];
  std::fill_n(bands.item<T>(item), n * n, T(0));
  return {bands.item<T>(item), n, n, n, 1};
}

}  // namespace

TORCHQUAT_EXPORT Status householder_qr(const Caller& caller, const Array& a, const Array& q,
                                       const Array& r) {
  return run_batch(caller, a, 2 * r.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    const std::vector<T> scales = balance_columns(work);
    const Strided<T> upper(r, item);
    std::fill_n(upper.data, 4 * upper.rows * upper.columns, zero);
    const auto turns = triangularize(work, [&](Index i, Index j, const Quaternion<T>& entry) {
      upper.set(i, j, entry * scales[j]);
    });
    write_unitary(work.column_range(0, upper.rows), 0, turns, Strided<T>(q, item));
  });
}

// A = left · scale·band · right_rows for a tall A, or the same for Aᴴ.
TORCHQUAT_EXPORT Status bidiagonal_form(const Caller& caller, const Array& a, Index of_adjoint,
                                        const Array& left_rows, const Array& band,
                                        const Array& scale, const Array& right_rows) {
  return run_batch(caller, a, 4 * band.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const Strided<T> matrix(a, item);
    const OwnedPanel<T> work = read(of_adjoint ? matrix.adjoint() : matrix, Order::by_columns);
    *scale.item<T>(item) = balance(work);
    bidiagonalize(work, Strided<T>(left_rows, item).adjoint(), cleared_band<T>(band, item),
                  Strided<T>(right_rows, item).adjoint());
  });
}

// A = rowsᴴ · scale·band · rows, for the Hermitian matrix in A's lower triangle.
TORCHQUAT_EXPORT Status tridiagonal_form(const Caller& caller, const Array& a, const Array& band,
                                         const Array& scale, const Array& rows) {
  return run_batch(caller, a, 3 * band.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const Strided<T> lower(a, item);
    const OwnedPanel<T> work = read(lower, Order::by_columns);
    for_each(work.columns, work.rows, [&](Index j) {
      for (Index i = 0; i < j; ++i) work.set(i, j, conjugate(lower.get(j, i)));
      work.set(j, j, {lower.get(j, j).w, 0, 0, 0});
    });
    *scale.item<T>(item) = balance(work);
    tridiagonalize(work, Strided<T>(rows, item).adjoint(), cleared_band<T>(band, item));
  });
}

// Q = T A, where Q's rows are orthonormal or zero, and `solved` = T `companion`.
TORCHQUAT_EXPORT Status row_basis(const Caller& caller, const Array& a, const Array& companion,
                                  const Array& q, const Array& t, const Array& solved, Index damped,
                                  const Array& is_deficient) {
  return run_batch(caller, a, 2 * a.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    Basis<T> basis(a.size[2], a.size[1], companion.size[2]);
    read(Strided<T>(a, item).adjoint(), basis.q());
    read(Strided<T>(companion, item).adjoint(), basis.companion());
    basis.orthonormalize(damped);
    write(basis.q(), Strided<T>(q, item).adjoint());
    write(basis.t(), Strided<T>(t, item).adjoint());
    write(basis.companion(), Strided<T>(solved, item).adjoint());
    *is_deficient.item<bool>(item) = basis.is_deficient;
  });
}

}  // namespace torchquat
