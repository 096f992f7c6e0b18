// Entry points: small matrix products, and the sums around the real products of large ones.
#pragma once

#include "algebra/product.h"

namespace torchquat {
namespace {

template <class T>
Entries<T> read_entries(Strided<T> a) {
  Entries<T> result(a.rows, a.columns);
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < a.columns; ++j) result(i, j) = a.get(i, j);
  }
  return result;
}

}  // namespace

// A B, where either factor may be taken as its adjoint.
TORCHQUAT_EXPORT Status matrix_product(const Caller& caller, const Array& a, Index a_adjoint,
                                       const Array& b, Index b_adjoint, const Array& out) {
  return run_batch(caller, out, a.size[a_adjoint ? 1 : 2], [&](auto zero, Index item) {
    using T = decltype(zero);
    Strided<T> left(a, item), right(b, item), result(out, item);
    if (a_adjoint) left = left.adjoint();
    if (b_adjoint) right = right.adjoint();
    // The lanes run along the longer side of the result.
    if (result.rows > result.columns)
      return write_product<T>(read(left), read_entries(right), result);
    write_product<T>(read(right.adjoint()), read_entries(left.adjoint()), result.adjoint());
  });
}

// out (+)= q·table for each quaternion q of `a`, as a row of four numbers. Both are (1, count, 1,
// 4) with any strides, so this also splits quaternions into planes, or joins planes.
TORCHQUAT_EXPORT Status mix_components(const Caller& caller, const Array& a, const Array& table,
                                       Index accumulate, const Array& out) {
  return run_typed(caller, a, [&](auto zero) {
    using T = decltype(zero);
    Quaternion<T> rows[4];
    std::memcpy(rows, table.data, sizeof rows);
    const Strided<T> source(a, 0), target(out, 0);
    const Index blocks = divide_up(source.rows, lanes<T>);
    for_ranges(blocks, 4, std::min<Index>(blocks / 8 + 1, 1 << 13), [&](Index begin, Index end) {
      Pack<T> q, sum;
      for (Index b = begin; b < end; ++b) {
        read_block(source.block_range(b, b + 1), Panel<T>{&q, lanes<T>, 1, 1, 1});
        const Panel<T> mixed{&sum, lanes<T>, 1, 1, 1};
        accumulate ? read_block(target.block_range(b, b + 1), mixed) : mixed.clear();
        TORCHQUAT_UNROLL
        for (int c = 0; c < 4; ++c)
          sum =
              sum + Pack<T>{q[c] * rows[c].w, q[c] * rows[c].x, q[c] * rows[c].y, q[c] * rows[c].z};
        write_block(mixed, target.block_range(b, b + 1));
      }
    });
  });
}

}  // namespace torchquat
