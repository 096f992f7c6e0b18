// Entry points: QR, LU, the reductions behind SVD and eigh, Schur forms, and orthonormal bases.
#pragma once

#include "factor/bands.h"
#include "factor/basis.h"
#include "factor/bisection.h"
#include "factor/cholesky.h"
#include "factor/elimination.h"
#include "factor/hessenberg.h"
#include "factor/schur.h"

namespace torchquat {
namespace {

template <class T>
Matrix<T> cleared_band(const Array& bands, Index item) {
  const Index n = bands.size[1];
  T* const numbers = Dense<T>(bands).item(item);
  std::fill_n(numbers, n * n, T(0));
  return {numbers, n, n, n, 1};
}

}  // namespace

TORCHQUAT_EXPORT Status householder_qr(const Caller& caller, const Array& a, const Array& q,
                                       const Array& r) {
  return run_batch(caller, a, 2 * r.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    const std::vector<T> scales = scale_columns_to_one(work);
    const Strided<T> upper(r, item);
    fill(upper.column_range(0, upper.rows), zero);
    const auto phases = triangularize(work, [&](Index i, Index j, const Quaternion<T>& entry) {
      upper.set(i, j, entry * scales[j]);
    });
    write_unitary(work.column_range(0, upper.rows), 0, phases, Strided<T>(q, item));
  });
}

TORCHQUAT_EXPORT Status pivoted_lu(const Caller& caller, const Array& a, const Array& order,
                                   const Array& l, const Array& u) {
  return run_batch(caller, a, u.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    const std::vector<T> scales = scale_columns_to_one(work);
    const Strided<T> upper(u, item);
    fill(upper.column_range(0, upper.rows), zero);
    order.write_indices(item, eliminate(work, [&](Index i, Index j, const Quaternion<T>& entry) {
                          upper.set(i, j, entry * scales[j]);
                        }));
    for (Index j = 0; j < upper.rows; ++j) work.set(j, j, one<T>);
    write(work.column_range(0, upper.rows), Strided<T>(l, item));
  });
}

TORCHQUAT_EXPORT Status cholesky_factor(const Caller& caller, const Array& a, const Array& l,
                                        const Array& info) {
  return run_batch(caller, a, a.size[1] / 4, [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item));
    *info.item<int>(item) = factor_cholesky(work);
    write(work, Strided<T>(l, item));
  });
}

// A = scale · u · band · vh, where the band is upper bidiagonal for a tall A and else lower.
TORCHQUAT_EXPORT Status bidiagonal_form(const Caller& caller, const Array& a, const Array& u,
                                        const Array& band, const Array& scale, const Array& vh) {
  return run_batch(caller, a, 4 * band.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const Strided<T> matrix(a, item), left(u, item), right = Strided<T>(vh, item).adjoint();
    const bool is_tall = matrix.rows >= matrix.columns;
    OwnedPanel<T> work = read(is_tall ? matrix : matrix.adjoint(), Order::by_columns);
    *scale.item<T>(item) = scale_to_one(work);
    const Matrix<T> middle = cleared_band<T>(band, item);
    is_tall ? bidiagonalize(work, left, middle, right)
            : bidiagonalize(work, right, middle.transposed(), left);
  });
}

// A = scale · q · band · qᴴ, for the Hermitian matrix in A's lower triangle.
TORCHQUAT_EXPORT Status tridiagonal_form(const Caller& caller, const Array& a, const Array& band,
                                         const Array& scale, const Array& q) {
  return run_batch(caller, a, 3 * band.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const Strided<T> lower(a, item);
    OwnedPanel<T> work = read(lower, Order::by_columns);
    for_each(work.columns, work.rows, [&](Index j) {
      for (Index i = 0; i < j; ++i) work.set(i, j, conjugate(lower.get(j, i)));
      work.set(j, j, {lower.get(j, j).w, 0, 0, 0});
    });
    *scale.item<T>(item) = scale_to_one(work);
    tridiagonalize(work, Strided<T>(q, item), cleared_band<T>(band, item));
  });
}

// The ascending eigenvalues of a finite tridiagonal band, or the descending singular values of a
// bidiagonal one. The latter are the upper eigenvalues of Golub and Kahan's matrix, which has a
// zero diagonal and the band's entries beside it.
TORCHQUAT_EXPORT Status band_values(const Caller& caller, const Array& bands, Index is_bidiagonal,
                                    const Array& out) {
  const Index n = bands.size[1];
  return run_typed(caller, bands, [&](auto zero) {
    using T = decltype(zero);
    const Index size = is_bidiagonal ? 2 * n : n;
    for_ranges(bands.size[0], 32 * size, 1, [&](Index begin, Index end) {
      Tridiagonal<T> matrix{std::vector<T>(size), std::vector<T>(size)};
      for (Index item = begin; item < end; ++item) {
        const Matrix<T> band{Dense<T>(bands).item(item), n, n, n, 1};
        for (Index i = 0; i < size; ++i) {
          if (!is_bidiagonal) matrix.diagonal[i] = band(i, i);
          if (i == 0) continue;
          const Index r = is_bidiagonal ? (i - 1) / 2 : i - 1, c = is_bidiagonal ? i / 2 : i;
          matrix.beside[i] = r == c ? band(r, c) : band(r, c) + band(c, r);  // one half is zero
        }
        for (Index first = 0; first < n; first += lanes<T>) {
          const Vector<T> values = matrix.eigenvalues(size - n + first);
          for (Index i = first; i < std::min(n, first + lanes<T>); ++i)
            Dense<T>(out).item(item)[is_bidiagonal ? n - 1 - i : i] = values[i - first];
        }
      }
    });
  });
}

// A = q · h · qᴴ.
TORCHQUAT_EXPORT Status hessenberg_form(const Caller& caller, const Array& a, const Array& h,
                                        const Array& q) {
  return run_batch(caller, a, 5 * a.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    OwnedPanel<T> unitary(work.rows, work.columns, Order::by_columns);
    const T scale = scale_to_one(work);
    reduce_to_hessenberg<T>(work, Strided<T>(h, item).times(scale), unitary);
    write(unitary, Strided<T>(q, item));
  });
}

// A = scale · z · t · zᴴ, where it has `converged`.
TORCHQUAT_EXPORT Status schur_form(const Caller& caller, const Array& a, const Array& t,
                                   const Array& z, const Array& scale, const Array& converged) {
  return run_batch(caller, a, 30 * a.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item), Order::by_columns);
    OwnedPanel<T> unitary(work.rows, work.columns);
    *scale.item<T>(item) = scale_to_one(work);
    const T norm = std::sqrt(squared_norm(work));
    reduce_to_hessenberg<T>(work, {t, item}, unitary);
    *converged.item<bool>(item) = QrIteration<T>({t, item}, unitary, norm).run();
    standardize<T>({t, item}, unitary);
    write(unitary, Strided<T>(z, item));
  });
}

// Replaces the first columns of `vectors` by their product with the real `weights`, or the first
// rows by the product of `weights` with them.
TORCHQUAT_EXPORT Status combine_vectors(const Caller& caller, const Array& vectors, Index are_rows,
                                        const Array& weights) {
  const Index k = weights.size[1];
  return run_batch(caller, vectors, k / 4, [&](auto zero, Index item) {
    using T = decltype(zero);
    const Strided<T> given(vectors, item),
        columns = (are_rows ? given.adjoint() : given).column_range(0, k);
    const Matrix<T> real{weights.item<T>(item), k, k, weights.stride[1], weights.stride[2]};
    OwnedMatrix<T> factor(k, k);
    for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < k; ++i) factor(i, j) = are_rows ? real(j, i) : real(i, j);
    }
    for_ranges(divide_up(columns.rows, lanes<T>), k * k / 4, blocks_together,
               [&](Index begin, Index end) {
                 const Strided<T> part = columns.block_range(begin, end);
                 OwnedPanel<T> combined(part.rows, k);
                 multiply_blocks(part, factor, combined, Into::assign);
                 write(combined, part);
               });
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
