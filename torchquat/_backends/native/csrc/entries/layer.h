// Entry points: the two passes of the CUR layer. An image's scale is NaN if it isn't finite, and
// then so is all that comes of it.
#pragma once

#include "skeleton/cores.h"

namespace torchquat {
namespace {

template <class T>
bool is_within_rounding(Strided<T> approximation, Strided<T> a, Index rank) {
  double error = 0, energy = 0;
  for_pieces(a.adjoint(), [&](Panel<T> piece, Index i, Index j) {
    energy += squared_norm(piece);
    piece.subtract(read(
        approximation.adjoint().row_range(i, i + piece.rows).column_range(j, j + piece.columns)));
    error += squared_norm(piece);
  });
  return std::sqrt(error) <= 16 * rounding_level<T>(rank) * std::sqrt(energy);
}

// Returns whether the image has a rank below that of the layer, which is then the identity.
template <class Core, class T>
bool forward(Strided<T> image, T scale, const Selection& at, Strided<T> out, Stack<T> kept) {
  const Strided<T> a = image.times(1 / scale);
  Core core(a, at);
  core.write_to(out.times(scale));
  if (kept.is_wanted()) core.keep(kept);
  if (!core.is_deficient() || !is_within_rounding(out.times(1 / scale), a, at[1].size()))
    return false;
  copy(image.adjoint(), out.adjoint());
  return true;
}

}  // namespace

TORCHQUAT_EXPORT Status approximate(const Caller& caller, const Array& images, const Array& scales,
                                    const Array& rows, const Array& columns, Index cross,
                                    const Array& kept, const Array& unchanged, const Array& out) {
  return run_batch(
      caller, images, {2 * rows.size[1], setup_of_an_image}, [&](auto zero, Index item) {
        using T = decltype(zero);
        const T scale = *scales.item<T>(item);
        const Strided<T> image(images, item), target(out, item);
        const Selection at{rows.read_indices(item), columns.read_indices(item)};
        const Stack<T> stack{{kept, item}};
        bool& is_identity = *unchanged.item<bool>(item);
        is_identity = false;
        if (std::isnan(scale)) {
          fill(target, scale);
          fill(stack.matrix, scale);
          return;
        }
        is_identity = cross ? forward<Interpolation<T>>(image, scale, at, target, stack)
                            : forward<Projection<T>>(image, scale, at, target, stack);
      });
}

TORCHQUAT_EXPORT Status approximation_gradient(const Caller& caller, const Array& grads,
                                               const Array& images, const Array& scales,
                                               const Array& rows, const Array& columns, Index cross,
                                               const Array& kept, const Array& unchanged,
                                               const Array& out) {
  return run_batch(
      caller, images, {4 * rows.size[1], setup_of_an_image}, [&](auto zero, Index item) {
        using T = decltype(zero);
        const T scale = *scales.item<T>(item);
        const Strided<T> grad(grads, item), target(out, item);
        if (std::isnan(scale)) return fill(target, scale);
        if (*unchanged.item<bool>(item)) return copy(grad.adjoint(), target.adjoint());
        const Selection at{rows.read_indices(item), columns.read_indices(item)};
        const auto backward = cross ? Interpolation<T>::backward : Projection<T>::backward;
        backward(Strided<T>(images, item).times(1 / scale), grad, at, {{kept, item}}, target);
      });
}

}  // namespace torchquat
