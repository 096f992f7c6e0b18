// Linear systems, Cholesky factors, products and exponentials of bundles of small matrices.
#pragma once

#include "algebra/bundle.h"

namespace torchquat {

// Brings to row j the row below whose entry in column j is largest, in each lane.
template <class T>
void pivot_rows(const Bundle<T>& a, const Bundle<T>& b, Index j) {
  Vector<T> largest = squared_modulus(a(j, j)), chosen = Vector<T>() + T(j);
  for (Index i = j + 1; i < a.rows; ++i) {
    const Vector<T> square = squared_modulus(a(i, j));
    chosen = square > largest ? Vector<T>() + T(i) : chosen;
    largest = larger(largest, square);
  }
  for (Index i = j + 1; i < a.rows; ++i) {
    const auto is_chosen = chosen == T(i);
    if (in_every_lane(~is_chosen)) continue;
    const auto exchange = [&](Pack<T>& upper, Pack<T>& lower) {
      TORCHQUAT_UNROLL
      for (int c = 0; c < 4; ++c) {
        // Unless they are settled, these become masked stores, which are slow on AMD's CPUs.
        const Vector<T> before = upper[c];
        upper[c] = settled(is_chosen ? lower[c] : before);
        lower[c] = settled(is_chosen ? before : lower[c]);
      }
    };
    for (Index t = j; t < a.columns; ++t) exchange(a(j, t), a(i, t));
    for (Index t = 0; t < b.columns; ++t) exchange(b(j, t), b(i, t));
  }
}

// B ← A⁻¹ B, in the lanes that are returned. The others have a pivot below `least_pivot`, with A's
// columns at size one.
template <class T>
Mask<Vector<T>> solve_bundle(const Bundle<T>& a, const Bundle<T>& b, T least_pivot) {
  const Index n = a.rows;
  Buffer<Vector<T>> scales = allocate<Vector<T>>(n);
  for (Index j = 0; j < n; ++j) {
    Vector<T> size{};
    for (Index i = 0; i < n; ++i) size = larger(size, largest_component(a(i, j)));
    scales[j] = inverse_scale(size);
    for (Index i = 0; i < n; ++i) a(i, j) = a(i, j) * scales[j];
  }
  Mask<Vector<T>> is_solved = Vector<T>() == 0;
  for (Index j = 0; j < n; ++j) {
    pivot_rows(a, b, j);
    const Vector<T> square = squared_modulus(a(j, j));
    is_solved &= (square > least_pivot * least_pivot) & (square < infinity<T>);
    a(j, j) = conjugate(a(j, j)) * (1 / square);
    for (Index i = j + 1; i < n; ++i) {
      const Pack<T> factor = -(a(i, j) * a(j, j));
      for (Index t = j + 1; t < n; ++t) a(i, t) = add_product(a(i, t), factor, a(j, t));
      for (Index t = 0; t < b.columns; ++t) b(i, t) = add_product(b(i, t), factor, b(j, t));
    }
  }
  for (Index t = 0; t < b.columns; ++t) {
    for (Index i = n - 1; i >= 0; --i) {
      Pack<T> sum{};
      for (Index p = n - 1; p > i; --p) sum = add_product(sum, a(i, p), b(p, t));
      b(i, t) = a(i, i) * (b(i, t) - sum);
    }
    for (Index i = 0; i < n; ++i) b(i, t) = b(i, t) * scales[i];
  }
  return is_solved;
}

// As factor_cholesky.
template <class T>
Vector<T> factor_cholesky(const Bundle<T>& a) {
  Vector<T> info{};
  for (Index j = 0; j < a.rows; ++j) {
    Vector<T> inverse_root{};
    for (Index i = j; i < a.rows; ++i) {
      Pack<T> sum{};
      for (Index p = 0; p < j; ++p) sum = add_product(sum, a(i, p), conjugate(a(j, p)));
      const Pack<T> entry = a(i, j) - sum;
      if (i > j) {
        a(i, j) = entry * inverse_root;
        a(j, i) = Pack<T>();
        continue;
      }
      const auto is_positive = entry.w > 0;
      info = (~is_positive & (info == 0)) ? Vector<T>() + T(j + 1) : info;
      a(j, j) = Pack<T>();
      a(j, j).w = square_root(is_positive ? entry.w : Vector<T>() + 1);
      inverse_root = 1 / a(j, j).w;
    }
  }
  return info;
}

template <class T>
void multiply_bundles(const Bundle<T>& a, const Bundle<T>& b, const Bundle<T>& out) {
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < b.columns; ++j) {
      Pack<T> even{}, odd{};  // two sums hide the latency of the multiply-adds
      Index p = 0;
      for (; p + 1 < a.columns; p += 2) {
        even = add_product(even, a(i, p), b(p, j));
        odd = add_product(odd, a(i, p + 1), b(p + 1, j));
      }
      if (p < a.columns) even = add_product(even, a(i, p), b(p, j));
      out(i, j) = even + odd;
    }
  }
}

// A ← exp(A), as in `_kernels/factor/exponential.py`: Taylor's series of A / 2^squarings, by
// Horner's rule in A⁴.
template <class T>
void exponentiate(Bundle<T>& a, Vector<T> squarings, Index degree) {
  const Index n = a.rows;
  Vector<T> shrink{};
  for (int l = 0; l < lanes<T>; ++l) shrink[l] = std::ldexp(T(1), -int(squarings[l]));
  for (Index e = 0; e < a.size(); ++e) a.data[e] = a.data[e] * shrink;
  Bundle<T> square(n, n), cube(n, n), fourth(n, n), sum(n, n), product(n, n);
  multiply_bundles(a, a, square);
  multiply_bundles(square, a, cube);
  multiply_bundles(square, square, fourth);
  std::vector<T> weight{1};
  for (Index order = 1; order <= degree; ++order) weight.push_back(weight.back() / order);
  for (Index e = 0; e < a.size(); ++e) product.data[e] = fourth.data[e] * weight[degree];
  for (Index first = degree - 4; first >= 0; first -= 4) {
    for (Index e = 0; e < a.size(); ++e) {
      sum.data[e] = product.data[e] + cube.data[e] * weight[first + 3] +
                    square.data[e] * weight[first + 2] + a.data[e] * weight[first + 1];
    }
    for (Index j = 0; j < n; ++j) sum(j, j).w += weight[first];
    if (first > 0) multiply_bundles(fourth, sum, product);
  }
  for (T done = 0; done < lane_max(squarings); ++done) {
    multiply_bundles(sum, sum, product);
    for (Index e = 0; e < a.size(); ++e)
      sum.data[e] = where(squarings > done, product.data[e], sum.data[e]);
  }
  std::swap(a, sum);
}

}  // namespace torchquat
