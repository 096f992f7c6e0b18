// Quaternion reflectors H = I − v vᴴ with |v|² = 2, and QR from them. Matrices are of size one.
#pragma once

#include "algebra/product.h"

namespace torchquat {

// For a vector x: v is x with `head` as its first entry, times `factor`, and H x = `image`·e₁.
template <class T>
struct Reflection {
  Quaternion<T> head, image;
  T factor;

  Reflection(const Quaternion<T>& first, T squared_length) : head(first), image(first), factor(0) {
    if (squared_length < negligible<T>) return;
    const T length = std::sqrt(squared_length);
    image = phase(first) * -length;
    head = first - image;
    factor = 1 / std::sqrt(length * (length + modulus(first)));
  }
};

// Turns a column, from row `first` on, into its v, and the rows above into zeros. Returns the
// image.
template <class T>
Quaternion<T> make_reflector(Panel<T> column, Index first) {
  column.clear_above(first);
  const Panel<T> tail = column.from_row(first);
  const T squares = squared_norm(tail), scale = rescale_if_tiny(tail, squares);
  const Reflection<T> reflection(column.get(first, 0), scale == 1 ? squares : squared_norm(tail));
  column.set(first, 0, reflection.head);
  tail.scale(reflection.factor);
  return reflection.image * scale;
}

// P ← H P, for a v that starts at row `first`, on the present thread.
template <class T>
void reflect_columns(Panel<T> v, Index first, Panel<T> panel) {
  remove_along(v.from_row(first), panel.from_row(first), v.from_row(first).blocks());
}

// The reflector that acts from the right, and leaves row i of a panel only its first entry.
template <class T>
class RowReflector {
 public:
  RowReflector(Panel<T> panel, Index i)
      : size_(panel.columns), data_(allocate<Quaternion<T>>(2, size_)) {
    Quaternion<T>* const v = data_.get();
    T largest = 0;
    for (Index j = 0; j < size_; ++j) {
      v[j] = conjugate(panel.get(i, j));
      largest = larger(largest, largest_component(v[j]));
    }
    const T scale = largest < epsilon<T> ? power_of_two(largest) : 1;
    double squared_length = 0;
    for (Index j = 0; j < size_; ++j) {
      v[j] = v[j] * (1 / scale);
      squared_length += squared_modulus(v[j]);
    }
    const Reflection<T> reflection(v[0], T(squared_length));
    v[0] = reflection.head;
    for (Index j = 0; j < size_; ++j) {
      v[j] = v[j] * reflection.factor;
      v[size_ + j] = -conjugate(v[j]);
    }
    image = conjugate(reflection.image) * scale;
  }

  const Quaternion<T>& operator[](Index j) const { return data_[j]; }

  // Reflects the last columns of one block. Returns the rows' squared lengths past the first.
  TORCHQUAT_INLINE Vector<T> apply(Panel<T> block) const {
    block = block.column_range(block.columns - size_, block.columns);
    const Pack<T> along = times_column(block, data_.get());
    block(0, 0) = add_product(block(0, 0), along, data_[size_]);
    Vector<T> lengths{};
    add_outer(block.column_range(1, size_), along, data_.get() + size_ + 1,
              [&](Index, const Pack<T>& pack) { lengths += squared_modulus(pack); });
    return lengths;
  }

  Quaternion<T> image;

 private:
  Index size_;
  Buffer<Quaternion<T>> data_;  // v, then −v̄
};

// The first columns of H₁ H₂ ⋯ D, where the diagonal D begins with `phases` and goes on with ones.
// Reflector j starts at row j + `shift`.
template <class T>
void form_unitary(Panel<T> reflectors, Index shift, const std::vector<Quaternion<T>>& phases,
                  Panel<T> out) {
  for_ranges(out.columns, 2 * out.blocks() * reflectors.columns, 2 * tile_width,
             [&](Index begin, Index end) {
               out.column_range(begin, end).clear();
               for (Index j = begin; j < end; ++j)
                 out.set(j, j, j < Index(phases.size()) ? phases[j] : one<T>);
               for (Index j = std::min(reflectors.columns, end - shift); j-- > 0;) {
                 reflect_columns(reflectors.column(j), j + shift,
                                 out.column_range(std::max(begin, j + shift), end));
               }
             });
}

// Overwrites the first min(m, n) columns of `work` with the reflectors of A = Q R, and returns the
// phases that make R's diagonal real. Calls take(i, j, entry) on R's upper triangle.
template <class T, class F>
std::vector<Quaternion<T>> triangularize(Panel<T> work, const F& take) {
  constexpr Index group = 16;  // reflectors that a later column meets while it is in the cache
  const Index steps = std::min(work.rows, work.columns);
  std::vector<Quaternion<T>> phases;
  const auto take_column = [&](Index j, Index height) {
    for (Index i = 0; i < height; ++i) take(i, j, conjugate(phases[i]) * work.get(i, j));
  };
  const auto reflect = [&](Index first, Index last, Index end_column) {
    const Panel<T> rest = work.column_range(last, end_column);
    const Index cost = 2 * work.from_row(first).blocks() * (last - first);
    for_ranges(rest.columns, cost, tile_width, [&](Index begin, Index end) {
      for (Index j = first; j < last; ++j)
        reflect_columns(work.column(j), j, rest.column_range(begin, end));
    });
  };
  for (Index first = 0; first < steps; first += group) {
    const Index last = std::min(steps, first + group);
    for (Index j = first; j < last; ++j) {
      take_column(j, j);
      const Quaternion<T> image = make_reflector(work.column(j), j);
      phases.push_back(phase(image));
      take(j, j, one<T> * modulus(image));
      reflect(j, j + 1, last);
    }
    reflect(first, last, work.columns);
  }
  for_each(work.columns - steps, steps, [&](Index j) { take_column(steps + j, steps); });
  return phases;
}

// Brings each column to size one without rounding, and returns what it was divided by.
template <class T>
std::vector<T> scale_columns_to_one(Panel<T> work) {
  std::vector<T> scales(work.columns);
  for_each(work.columns, work.blocks(), [&](Index j) {
    scales[j] = power_of_two(largest_component(work.column(j)));
    work.column(j).scale(1 / scales[j]);
  });
  return scales;
}

// Orthonormal columns that span those of a tall panel, whatever its condition.
template <class T>
void orthonormalize_columns(Panel<T> panel) {
  OwnedPanel<T> work(panel.rows, panel.columns, Order::by_columns);
  work.assign(panel);
  scale_columns_to_one(work);
  form_unitary(work, 0, triangularize(work, [](Index, Index, const Quaternion<T>&) {}), panel);
}

}  // namespace torchquat
