// A *bundle* is as many small matrices as there are lanes, one in each. An algorithm for one matrix
// then runs on all of them, with no shuffle and no lane left idle.
#pragma once

#include "algebra/matrix.h"
#include "runtime/array.h"

namespace torchquat {

// The items of a contiguous batch that go into one bundle. Spare lanes repeat the last of them.
struct Items {
  Index first, count;

  Index in_lane(Index lane) const { return first + std::min(lane, count - 1); }
};

// Row by row, and not initialized.
template <class T>
struct Bundle : Matrix<Pack<T>> {
  Buffer<Pack<T>> buffer;

  Bundle(Index rows, Index columns)
      : Matrix<Pack<T>>{nullptr, rows, columns, columns, 1},
        buffer(allocate<Pack<T>>(rows, columns)) {
    this->data = buffer.get();
  }

  Index size() const { return this->rows * this->columns; }

  void read(const Array& array, Items items) const {
    const Dense<T> batch(array);
    Vector<T>* const vectors = &this->data->w;
    Index at = 0;
    for (; at + lanes<T> <= 4 * size(); at += lanes<T>) {
      Vector<T> square[lanes<T>];
      for (int l = 0; l < lanes<T>; ++l) square[l] = load(batch.item(items.in_lane(l)) + at);
      transpose(square);
      std::copy_n(square, lanes<T>, vectors + at);
    }
    for (; at < 4 * size(); ++at) {
      for (int l = 0; l < lanes<T>; ++l) vectors[at][l] = batch.item(items.in_lane(l))[at];
    }
  }

  void write(const Array& array, Items items) const {
    const Dense<T> batch(array);
    const Vector<T>* const vectors = &this->data->w;
    Index at = 0;
    for (; at + lanes<T> <= 4 * size(); at += lanes<T>) {
      Vector<T> square[lanes<T>];
      std::copy_n(vectors + at, lanes<T>, square);
      transpose(square);
      for (Index l = 0; l < items.count; ++l) store(square[l], batch.item(items.first + l) + at);
    }
    for (; at < 4 * size(); ++at) {
      for (Index l = 0; l < items.count; ++l) batch.item(items.first + l)[at] = vectors[at][l];
    }
  }

  void set_identity() const {
    std::fill_n(this->data, size(), Pack<T>());
    for (Index j = 0; j < std::min(this->rows, this->columns); ++j) (*this)(j, j).w += 1;
  }
};

template <class E, class V>
void write_lanes(V values, const Array& out, Items items) {
  for (Index l = 0; l < items.count; ++l) *out.item<E>(items.first + l) = E(values[l]);
}

template <class V>
TORCHQUAT_INLINE Quaternion<V> where(Mask<V> mask, const Quaternion<V>& a, const Quaternion<V>& b) {
  return {mask ? a.w : b.w, mask ? a.x : b.x, mask ? a.y : b.y, mask ? a.z : b.z};
}

// The reciprocal of a power of two within a factor 2 of `size`, as far as normal numbers reach.
template <class V>
TORCHQUAT_INLINE V inverse_scale(V size) {
  using T = Lane<V>;
  const V least = V() + std::numeric_limits<T>::min();
  const V power = V(Mask<V>(larger(least, size)) & Mask<V>(V() + infinity<T>));
  return larger(least, 1 / power);
}

// Calls body(zero, items) for each bundle of a batch of matrices, which takes `products` of packs.
template <class F>
Status run_bundles(const Caller& caller, const Array& matrices, Index products, const F& body) {
  return run_typed(caller, matrices, [&](auto zero) {
    constexpr Index width = lanes<decltype(zero)>;
    const Index batch = matrices.size[0];
    for_each(divide_up(batch, width), 20 + products, [&](Index bundle) {
      body(zero, Items{bundle * width, std::min(width, batch - bundle * width)});
    });
  });
}

}  // namespace torchquat
