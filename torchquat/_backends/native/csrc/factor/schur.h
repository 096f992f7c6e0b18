// The QR iteration from Hessenberg to triangular form. Only real numbers commute with a quaternion
// matrix, so each sweep is Francis's, with the real quadratic that vanishes at the shift's class.
#pragma once

#include "factor/eigenpair.h"
#include "factor/householder.h"

namespace torchquat {

// I − weight · v vᴴ with v = (1, second, third), on neighbouring rows or columns.
template <class T>
struct ShortReflector {
  T weight = 0;
  Quaternion<T> second{}, third{}, image{};

  // It takes x to `image`·e₁.
  ShortReflector(Quaternion<T> x0, Quaternion<T> x1, Quaternion<T> x2) {
    const T largest =
        std::max({largest_component(x0), largest_component(x1), largest_component(x2)});
    if (largest == 0) return;
    const T scale = power_of_two(largest);
    x0 = x0 / scale;
    x1 = x1 / scale;
    x2 = x2 / scale;
    const Reflection<T> r(x0, squared_modulus(x0) + squared_modulus(x1) + squared_modulus(x2));
    const Quaternion<T> inverse = inverse_or_zero(r.head);
    second = x1 * inverse;
    third = x2 * inverse;
    image = r.image * scale;
    // From the rounded v, or thousands of reflectors would add up to a loss of orthogonality.
    weight = 2 / (1 + (squared_modulus(second) + squared_modulus(third)));
  }

  // From the right, on entries or packs.
  template <class V>
  TORCHQUAT_INLINE void apply(Quaternion<V>& a, Quaternion<V>& b, Quaternion<V>& c) const {
    const Quaternion<V> along = add_product(add_product(a, b, second), c, third) * -weight;
    a = a + along;
    b = add_product(b, along, conjugate(second));
    c = add_product(c, along, conjugate(third));
  }
};

template <class T>
class QrIteration {
 public:
  // Z collects the reflectors, from the right.
  QrIteration(Strided<T> h, Panel<T> z, T norm)
      : h_(h), z_(z), n_(h.rows), size_(norm / std::sqrt(T(n_))) {}

  // Returns whether H has become triangular.
  bool run() {
    Index stalls = 0, sweeps_left = 30 * std::max<Index>(n_, 10);
    for (Index last = n_ - 1; last > 0;) {
      const Index first = deflate_above(last, stalls);
      if (first == last) {
        --last;
        stalls = 0;
        continue;
      }
      const LeftEigenpair<T> pair(corner(last - 1));
      if (first + 1 == last) {
        if (!pair.converged) return false;
        split(first, pair);
        continue;
      }
      if (sweeps_left-- == 0) return false;
      // A permutation matrix is a fixed point of the usual shifts.
      const T exceptional_shift =
          ++stalls % 10 ? 0 : below_diagonal(last) + below_diagonal(last - 1);
      sweep(first, last, pair.real + exceptional_shift * centred_hash<T>(sweeps_left) / 2,
            pair.imaginary + exceptional_shift * centred_hash<T>(sweeps_left + 1) / 2);
    }
    return true;
  }

 private:
  // After so many sweeps without a deflation, the rounding of the whole matrix is enough.
  static constexpr Index patience = 12;
  // So many steps go entry by entry, near the diagonal. Then the rest of H meets them in packs.
  static constexpr Index window = 2 * lanes<T> < 16 ? 2 * lanes<T> : 16;

  T below_diagonal(Index i) const { return modulus(h_.get(i, i - 1)); }

  TwoByTwo<T> corner(Index i) const {
    return {{{h_.get(i, i), h_.get(i, i + 1)}, {h_.get(i + 1, i), h_.get(i + 1, i + 1)}}};
  }

  // Whether the entry left of the diagonal in row i moves no eigenvalue by more than its own
  // rounding. These are LAPACK's tests, the second by Ahues and Tisseur.
  bool is_negligible(Index i, Index stalls) const {
    const T entry = below_diagonal(i);
    if (entry < negligible<T>) return true;
    // In a cluster as narrow as rounding, shifts can't see what is left to remove.
    const T slack = epsilon<T> * (1 + std::min<Index>(stalls / 4, 16));
    if (stalls >= patience && entry <= slack * size_) return true;
    const auto [upper, lower] = corner(i - 1);
    const T a = modulus(upper[0]), d = modulus(lower[1]);
    T beside = a + d;
    if (beside == 0)
      beside = (i > 1 ? below_diagonal(i - 1) : 0) + (i + 1 < n_ ? below_diagonal(i + 1) : 0);
    if (entry > slack * beside) return false;
    const auto height = [](const Quaternion<T>& q) { return modulus(q - one<T> * q.w); };
    const T gap = std::abs(upper[0].w - lower[1].w) + std::abs(height(upper[0]) - height(lower[1]));
    return stalls >= 4 || entry / beside * modulus(upper[1]) <= slack * d * (gap / beside + slack);
  }

  // Zeroes the nearest negligible entry of the subdiagonal. Returns the first row below it.
  Index deflate_above(Index last, Index stalls) {
    Index first = last;
    while (first > 0 && !is_negligible(first, stalls)) --first;
    if (first > 0) h_.set(first, first - 1, {});
    return first;
  }

  // On up to three columns from j, entry by entry.
  static void reflect_entries(Strided<T> part, Index j, const ShortReflector<T> reflector) {
    const bool has_third = j + 2 < part.columns;
    for (Index i = 0; i < part.rows; ++i) {
      Quaternion<T> a = part.get(i, j), b = part.get(i, j + 1);
      Quaternion<T> c = has_third ? part.get(i, j + 2) : Quaternion<T>();
      reflector.apply(a, b, c);
      part.set(i, j, a);
      part.set(i, j + 1, b);
      if (has_third) part.set(i, j + 2, c);
    }
  }

  static void reflect_block(Panel<T> block, const ShortReflector<T>* reflectors, Index count) {
    Pack<T> a = block(0, 0), b = block(0, 1);
    for (Index j = 0; j < count; ++j) {
      Pack<T> c = j + 2 < block.columns ? block(0, j + 2) : Pack<T>();
      reflectors[j].apply(a, b, c);
      block(0, j) = a;
      a = b;
      b = c;
    }
    block(0, count) = a;
    if (count + 1 < block.columns) block(0, count + 1) = b;
  }

  // The reflectors from number `from` on have met the square from `begin` to `end` already.
  void reflect_beside(Index begin, Index end, Index from) {
    for (const Strided<T>& side : {h_.row_range(0, begin), h_.adjoint().row_range(end, n_)}) {
      const Panel<T> block = block_.column_range(0, end - begin);
      for (Index b = 0; b * lanes<T> < side.rows; ++b) {
        const Strided<T> piece = side.column_range(begin, end).block_range(b, b + 1);
        read_block(piece, block);
        reflect_block(block, &reflectors_[from], reflectors_.size() - from);
        write_block(block, piece);
      }
    }
  }

  void collect(Index first, Index end) {
    for_each(z_.blocks(), 5 * reflectors_.size(), [&](Index b) {
      reflect_block(z_.block_range(b, b + 1).column_range(first, end), reflectors_.data(),
                    reflectors_.size());
    });
    reflectors_.clear();
  }

  // At k, within the square from `begin` to `end`.
  void reflect(const ShortReflector<T>& reflector, Index k, Index begin, Index end) {
    reflect_entries(h_.adjoint().row_range(k, end).column_range(0, end), k, reflector);
    reflect_entries(h_.row_range(begin, std::min(k + 4, below_)).column_range(0, end), k,
                    reflector);
    reflectors_.push_back(reflector);
  }

  // Turns the eigenvector into the second axis of a 2×2 block.
  void split(Index k, const LeftEigenpair<T>& pair) {
    // The first axis is orthogonal to it.
    const Quaternion<T>& a = pair.row[0];
    const Quaternion<T>& b = pair.row[1];
    below_ = k + 2;
    reflect({conjugate(phase(a)) * modulus(b), conjugate(phase(b)) * -modulus(a), {}}, k, k, k + 2);
    reflect_beside(k, k + 2, 0);
    collect(k, k + 2);
    h_.set(k + 1, k, {});
  }

  // From the first column of (H − real)² + imaginary².
  ShortReflector<T> first_reflector(Index k, T real, T imaginary) const {
    const auto [upper, lower] = corner(k);
    const Quaternion<T> a = upper[0] - one<T> * real, d = lower[1] - one<T> * real;
    // One factor of each product is scaled, or those of a small block would underflow.
    const T scale = power_of_two(modulus(a) + modulus(lower[0]) + std::abs(imaginary));
    const Quaternion<T> c = lower[0] / scale;
    return {a * (a / scale) + upper[1] * c + one<T> * (imaginary * (imaginary / scale)),
            c * a + d * c, h_.get(k + 2, k + 1) * c};
  }

  // Sends the bulge under column k − 1 one row down.
  ShortReflector<T> chase_bulge(Index k) {
    const bool has_third = k + 2 < below_;
    const ShortReflector<T> reflector(h_.get(k, k - 1), h_.get(k + 1, k - 1),
                                      has_third ? h_.get(k + 2, k - 1) : Quaternion<T>());
    h_.set(k, k - 1, reflector.image);
    h_.set(k + 1, k - 1, {});
    if (has_third) h_.set(k + 2, k - 1, {});
    return reflector;
  }

  void sweep(Index first, Index last, T real, T imaginary) {
    below_ = last + 1;
    for (Index begin = first; begin < last; begin += window) {
      const Index end = std::min(begin + window + 2, below_);
      for (Index k = begin; k < std::min(begin + window, last); ++k) {
        reflect(k == first ? first_reflector(k, real, imaginary) : chase_bulge(k), k, begin, end);
      }
      reflect_beside(begin, end, begin - first);
    }
    collect(first, below_);
  }

  const Strided<T> h_;
  const Panel<T> z_;
  const Index n_;
  const T size_;     // of a row
  Index below_ = 0;  // the first row under the block that is being worked on
  std::vector<ShortReflector<T>> reflectors_;
  OwnedPanel<T> block_{lanes<T>, window + 2};
};

// Turns each axis by a unit u, so that ū t u on the diagonal is a standard eigenvalue.
template <class T>
void standardize(Strided<T> t, Panel<T> z) {
  for (Index j = 0; j < t.rows; ++j) {
    const Quaternion<T> entry = t.get(j, j), vector = entry - one<T> * entry.w, n = phase(vector);
    // Each form cancels in the other's half.
    const Quaternion<T> u = phase(n.x >= 0 ? Quaternion<T>{1 + n.x, 0, -n.z, n.y}
                                           : Quaternion<T>{-n.z, n.y, 1 - n.x, 0});
    for (Index i = 0; i < j; ++i) t.set(i, j, t.get(i, j) * u);
    for (Index i = j + 1; i < t.rows; ++i) t.set(j, i, conjugate(u) * t.get(j, i));
    t.set(j, j, {entry.w, modulus(vector), 0, 0});
    z.column(j).scale(u);
  }
}

}  // namespace torchquat
