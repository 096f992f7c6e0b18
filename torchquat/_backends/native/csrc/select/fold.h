// Folding the channels and the columns into a few real columns, as in select/gram.py.
#pragma once

#include "algebra/sketch.h"

namespace torchquat {

// Each column's weights, and the real column that it goes to.
template <class T>
struct Fold {
  std::vector<Quaternion<T>> weights;
  Indices targets;
  Index width;

  Fold(Index columns, Index width, T detail) : weights(columns), targets(columns), width(width) {
    for (Index t = 0; t < width; ++t) {
      const Index begin = t * columns / width, end = (t + 1) * columns / width;
      T total = 0;
      for (Index j = begin; j < end; ++j) {
        for (int c = 0; c < 4; ++c)
          weights[j][c] = centred_hash<T>(4 * j + c) > 0 ? detail : -detail;
        total += weights[j].x + weights[j].y + weights[j].z;
        targets[j] = t;
      }
      const T count = 3 * (end - begin), level = 1 / std::sqrt(count) - total / count;
      for (Index j = begin; j < end; ++j)
        weights[j] = weights[j] + Quaternion<T>{level, level, level, level};
    }
  }
};

// The real columns lie four to a pack.
template <class T>
OwnedPanel<T> folded(Strided<T> a, const Fold<T>& fold) {
  constexpr Index depth = 64;
  // Where the rows lie side by side, so do many blocks, and they share the pages that are read.
  const Index together = a.row_stride < a.column_stride ? 256 / lanes<T> : 1;
  OwnedPanel<T> x(a.rows, divide_up(fold.width, 4));
  for_each(divide_up(x.blocks(), together), together * a.columns / 4, [&](Index range) {
    const Index begin = range * together, end = std::min(x.blocks(), begin + together);
    x.block_range(begin, end).clear();
    Pack<T> packs[depth];
    for (Index first = 0; first < a.columns; first += depth) {
      for (Index b = begin; b < end; ++b) {
        const Strided<T> piece = a.block_range(b, b + 1).column_range(first, first + depth);
        read_block(piece, Panel<T>{packs, piece.rows, piece.columns, depth, 1});
        Vector<T>* const sums = &x(b, 0).w;
        for (Index j = 0; j < piece.columns; ++j) {
          const Pack<T>& p = packs[j];
          const Quaternion<T>& q = fold.weights[first + j];
          sums[fold.targets[first + j]] += (p.w * q.w + p.x * q.x) + (p.y * q.y + p.z * q.z);
        }
      }
    }
  });
  return x;
}

// Whether most pixels equal their neighbours. All the detail is then in thin lines and edges, which
// a fold would weigh wrongly.
template <class T>
bool is_drawing(Strided<T> a) {
  constexpr int samples = 128, most_uneven = samples / 4;
  int uneven = 0;
  for (int sample = 0; sample < samples && uneven <= most_uneven; ++sample) {
    const auto place = [&](int axis, Index size) {
      return Index((centred_hash<double>(2 * sample + axis) + 0.5) * (size - 1));
    };
    const Index i = place(0, a.rows), j = place(1, a.columns);
    const Quaternion<T> next = a.get(std::min(i + 1, a.rows - 1), std::min(j + 1, a.columns - 1));
    uneven += squared_modulus(a.get(i, j) - next) > 0;
  }
  return uneven <= most_uneven;
}

}  // namespace torchquat
