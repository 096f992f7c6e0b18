// Eigenvalues of a small real tridiagonal matrix by bisection, one in each lane.
#pragma once

#include <vector>

#include "algebra/vector.h"

namespace torchquat {

// A finite symmetric matrix of size one. `beside[i]` joins rows i − 1 and i, and `beside[0]` is 0.
template <class T>
struct Tridiagonal {
  std::vector<T> diagonal, beside;

  // The number of eigenvalues below x is that of the negative pivots of the matrix minus x.
  Vector<T> count_below(Vector<T> x) const {
    Vector<T> count{}, pivot = Vector<T>() + 1;
    for (std::size_t i = 0; i < diagonal.size(); ++i) {
      pivot = (diagonal[i] - x) - beside[i] / pivot * beside[i];  // a square could underflow
      pivot = pivot == 0 ? Vector<T>() + std::numeric_limits<T>::min() : pivot;
      count = pivot < 0 ? count + 1 : count;
    }
    return count;
  }

  // Those from the `first` on, in ascending order. Each step decides one bit of the number itself,
  // so a tiny eigenvalue gets as many digits as a large one.
  Vector<T> eigenvalues(Index first) const {
    using Bits = Mask<Vector<T>>;
    Vector<T> place{};
    for (int lane = 0; lane < lanes<T>; ++lane) place[lane] = T(first + lane);
    const Bits is_negative = count_below(Vector<T>()) > place;
    const auto with_sign = [&](Bits size) {
      return is_negative ? -Vector<T>(size) : Vector<T>(size);
    };
    Bits size{};
    for (int bit = 8 * sizeof(T) - 2; bit >= 0; --bit) {
      const Bits trial = size | (Lane<Bits>(1) << bit);
      size = (count_below(with_sign(trial)) > place) == is_negative ? trial : size;
    }
    return with_sign(size + (is_negative & 1));  // the count leaves out a value equal to x
  }
};

}  // namespace torchquat
