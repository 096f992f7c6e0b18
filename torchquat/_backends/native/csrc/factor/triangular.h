// Dividing a panel by a triangle from the right.
#pragma once

#include "algebra/product.h"

namespace torchquat {

// A triangle's diagonal is taken for ones, or holds the inverses of its entries.
enum class Diagonal { unit, inverted };

// X ← X U⁻¹, on the present thread.
template <class T>
void divide_by_upper(Panel<T> x, Matrix<Quaternion<T>> upper, Diagonal diagonal) {
  const Index k = x.columns;
  if (k > 4) {
    const Index half = divide_up(k, 8) * 4;
    const Panel<T> solved = x.column_range(0, half), rest = x.column_range(half, k);
    divide_by_upper(solved, upper, diagonal);
    multiply_blocks(solved, upper.part(0, half, half, k - half), rest, Into::subtract);
    divide_by_upper(rest, upper.part(half, half, k - half, k - half), diagonal);
    return;
  }
  for (Index j = 0; j < k; ++j) {
    for (Index b = 0; b < x.blocks(); ++b) {
      Pack<T> pack = x(b, j);
      for (Index p = 0; p < j; ++p) pack = add_product(pack, -x(b, p), upper(p, j));
      x(b, j) = diagonal == Diagonal::unit ? pack : pack * upper(j, j);
    }
  }
}

template <class T>
void divide_by_lower(Panel<T> x, Matrix<Quaternion<T>> lower, Diagonal diagonal) {
  if (x.columns > 0) divide_by_upper(x.reversed_columns(), lower.reversed(), diagonal);
}

}  // namespace torchquat
