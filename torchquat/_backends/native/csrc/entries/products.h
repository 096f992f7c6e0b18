// Entry points: small matrix products, and the sums around the real products of large ones.
#pragma once

#include "algebra/product.h"
#include "algebra/runs.h"

namespace torchquat {

// A real 4×4 matrix that acts on the components of packs.
template <class T>
class Mixer {
 public:
  Mixer(const T* table, int to_stride, int from_stride) {
    for (int from = 0; from < 4; ++from) {
      for (int to = 0; to < 4; ++to)
        images_[from][to] = Vector<T>() + table[to * to_stride + from * from_stride];
    }
  }

  TORCHQUAT_INLINE Pack<T> operator()(const Pack<T>& q) const {
    return images_[0] * q.w + images_[1] * q.x + images_[2] * q.y + images_[3] * q.z;
  }

 private:
  Pack<T> images_[4];
};

// For a product that would leave most lanes empty.
template <class T>
void multiply_entry_by_entry(Strided<T> left, Strided<T> right, Strided<T> out) {
  for (Index i = 0; i < out.rows; ++i) {
    for (Index j = 0; j < out.columns; ++j) {
      Quaternion<T> sum{};
      for (Index p = 0; p < left.columns; ++p)
        sum = add_product(sum, left.get(i, p), right.get(p, j));
      out.set(i, j, sum);
    }
  }
}

// The `form` is "AB", "ABh" or "AhB".
TORCHQUAT_EXPORT Status gemm(const Caller& caller, const Array& a, const Array& b, const char* form,
                             const Array& out) {
  const bool a_adjoint = std::strcmp(form, "AhB") == 0, b_adjoint = std::strcmp(form, "ABh") == 0;
  return run_batch(caller, out, a.size[a_adjoint ? 1 : 2], [&](auto zero, Index item) {
    using T = decltype(zero);
    Strided<T> left(a, item), right(b, item), result(out, item);
    if (a_adjoint) left = left.adjoint();
    if (b_adjoint) right = right.adjoint();
    if (result.rows * result.columns <= 16 && left.columns <= 16)
      return multiply_entry_by_entry(left, right, result);
    // The lanes run along the longer side of the result.
    if (result.rows > result.columns)
      return write_product<T>(read(left), entries_of<T>(read(right)), result);
    write_product<T>(read(right.adjoint()), entries_of<T>(read(left.adjoint())), result.adjoint());
  });
}

// planes[t] = Σ table[t][c] · component c, from quaternions (count, 4) to planes (4, count).
TORCHQUAT_EXPORT Status split_into_sums(const Caller& caller, const Array& a, const Array& table,
                                        const Array& planes) {
  return run_typed(caller, a, [&](auto zero) {
    using T = decltype(zero);
    const Mixer<T> mix(Dense<T>(table).item(0), 4, 1);
    const Dense<T> from(a), to(planes);
    for_runs<T>(a.size[0], [&](Index first, auto count) {
      Pack<T> sums = mix(load_some(from.item(first), count));
      TORCHQUAT_UNROLL
      for (int t = 0; t < 4; ++t) std::memcpy(to.item(t) + first, &sums[t], count * sizeof(T));
    });
  });
}

// Component c of `out` is, or gains, Σ table[t][c] · planes[t].
TORCHQUAT_EXPORT Status join_sums(const Caller& caller, const Array& planes, const Array& table,
                                  Index accumulate, const Array& out) {
  return run_typed(caller, out, [&](auto zero) {
    using T = decltype(zero);
    const Mixer<T> mix(Dense<T>(table).item(0), 1, 4);
    const Dense<T> from(planes), to(out);
    for_runs<T>(out.size[0], [&](Index first, auto count) {
      Pack<T> parts = Pack<T>();
      TORCHQUAT_UNROLL
      for (int t = 0; t < 4; ++t) std::memcpy(&parts[t], from.item(t) + first, count * sizeof(T));
      T* const target = to.item(first);
      store_some(accumulate ? mix(parts) + load_some(target, count) : mix(parts), target, count);
    });
  });
}

}  // namespace torchquat
