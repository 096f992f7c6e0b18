// Applying a function of vectors to contiguous arrays (count, width), entry by entry.
#pragma once

#include "algebra/complex_plane.h"
#include "algebra/runs.h"
#include "runtime/array.h"

namespace torchquat {

// An array whose entries are real numbers (1), complex ones (2) or quaternions (4).
template <int width>
struct Rows {
  const Array& array;
};

template <int width, class T>
TORCHQUAT_INLINE auto load_entries(const T* numbers, Index count) {
  if constexpr (width == 4) {
    return load_some(numbers, count);
  } else {
    T padded[width * lanes<T>];
    if (count < lanes<T>) {
      for (Index i = 0; i < width * lanes<T>; ++i) padded[i] = numbers[i % (width * count)];
      numbers = padded;
    }
    if constexpr (width == 1) {
      return load(numbers);
    } else {
      const Vector<T> a = load(numbers), b = load(numbers + lanes<T>);
      return Complex<Vector<T>>{shuffle<Unzip<0>>(a, b), shuffle<Unzip<1>>(a, b)};
    }
  }
}

template <class T>
TORCHQUAT_INLINE void store_some(const Complex<Vector<T>>& z, T* numbers, Index count) {
  const Vector<T> pairs[] = {shuffle<Zip<0>>(z.real, z.imaginary),
                             shuffle<Zip<1>>(z.real, z.imaginary)};
  std::memcpy(numbers, pairs, 2 * count * sizeof(T));
}

// An operand of one entry serves every place.
template <class T, int width>
class Operand {
  using Entries = decltype(load_entries<width, T>(nullptr, 0));

 public:
  explicit Operand(const Array& array)
      : numbers_(Dense<T>(array).item(0)),
        is_single_(array.size[0] == 1),
        single_(is_single_ ? load_entries<width>(numbers_, 1) : Entries()) {}

  TORCHQUAT_INLINE Entries at(Index first, Index count) const {
    return is_single_ ? single_ : load_entries<width>(numbers_ + width * first, count);
  }

 private:
  const T* numbers_;
  bool is_single_;
  Entries single_;
};

// Calls visit(put, entries...), where put(array, value) stores a result at the same places. Each
// result has the layout of `out`.
template <class F, int... widths>
Status for_entries(const Caller& caller, const Array& out, const F& visit, Rows<widths>... rows) {
  return run_typed(caller, out, [&](auto zero) {
    using T = decltype(zero);
    const Dense<T> checked(out);
    const auto run = [&](const auto&... operands) {
      for_runs<T>(out.size[0], [&](Index first, auto count) {
        const auto put = [&](const Array& array, const auto& value) {
          store_some<T>(value, array.item<T>(first), count);
        };
        visit(put, operands.at(first, count)...);
      });
    };
    run(Operand<T, widths>(rows.array)...);
  });
}

template <class F, int... widths>
Status map(const Caller& caller, const Array& out, const F& function, Rows<widths>... rows) {
  const auto visit = [&](const auto& put, const auto&... each) { put(out, function(each...)); };
  return for_entries(caller, out, visit, rows...);
}

}  // namespace torchquat
