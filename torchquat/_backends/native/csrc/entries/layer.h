// Entry points: the selection and the two passes of the CUR layer, and the selection of the least
// residual. An image's scale is NaN if it isn't finite, and then so is all that comes of it.
#pragma once

#include "select/residual.h"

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
  const Core core(a, at);
  core.write_to(out.times(scale));
  if (kept.is_wanted()) core.keep(kept);
  if (!core.is_deficient() || !is_within_rounding(out.times(1 / scale), a, at[1].size()))
    return false;
  copy(image.adjoint(), out.adjoint());
  return true;
}

// Fills the spare slots with the smallest indices not yet present.
void complete(Indices& indices, std::size_t count) {
  for (Index next = 0; indices.size() < count; ++next) {
    if (std::find(indices.begin(), indices.end(), next) == indices.end()) indices.push_back(next);
  }
}

template <class F>
Status select_in_images(const Caller& caller, const Array& images, const Array& scales,
                        const Array& rows, const Array& columns, const F& choose) {
  const Index rank = rows.size[1];
  return run_batch(caller, images, 2 * rank, [&](auto zero, Index item) {
    using T = decltype(zero);
    const T scale = *scales.item<T>(item);
    Selection found;
    if (!std::isnan(scale)) found = choose(Strided<T>(images, item).times(1 / scale), rank);
    for (Indices& side : found) complete(side, rank);
    rows.write_indices(item, found[0]);
    columns.write_indices(item, found[1]);
  });
}

}  // namespace

// With `steps` of 0 or more, that many swap steps instead of phases.
TORCHQUAT_EXPORT Status maxvol_in_images(const Caller& caller, const Array& images,
                                         const Array& scales, const Array& rows,
                                         const Array& columns, double eps, Index max_phases,
                                         Index steps) {
  return select_in_images(caller, images, scales, rows, columns, [&](auto a, Index rank) {
    if (steps == 0) return pivot_start(a, rank);
    Cross<decltype(a.factor)> cross(a, pivot_start(a, rank));
    steps < 0 ? void(cross.alternate(eps, max_phases, false)) : cross.take_turns(eps, steps);
    return cross.indices;
  });
}

TORCHQUAT_EXPORT Status residual_in_images(const Caller& caller, const Array& images,
                                           const Array& scales, const Array& rows,
                                           const Array& columns, Index rounds) {
  return select_in_images(caller, images, scales, rows, columns,
                          [&](auto a, Index rank) { return least_residual(a, rank, rounds); });
}

TORCHQUAT_EXPORT Status approximate(const Caller& caller, const Array& images, const Array& scales,
                                    const Array& rows, const Array& columns, Index cross,
                                    const Array& kept, const Array& unchanged, const Array& out) {
  return run_batch(caller, images, 2 * rows.size[1], [&](auto zero, Index item) {
    using T = decltype(zero);
    const T scale = *scales.item<T>(item);
    const Strided<T> image(images, item), target(out, item);
    const Selection at{rows.read_indices(item), columns.read_indices(item)};
    const Stack<T> stack{{kept, item}};
    bool& is_identity = *unchanged.item<bool>(item) = false;
    if (std::isnan(scale)) return fill(target, scale), fill(stack.matrix, scale);
    is_identity = cross ? forward<Interpolation<T>>(image, scale, at, target, stack)
                        : forward<Projection<T>>(image, scale, at, target, stack);
  });
}

TORCHQUAT_EXPORT Status approximation_gradient(const Caller& caller, const Array& grads,
                                               const Array& images, const Array& scales,
                                               const Array& rows, const Array& columns, Index cross,
                                               const Array& kept, const Array& unchanged,
                                               const Array& out) {
  return run_batch(caller, images, 4 * rows.size[1], [&](auto zero, Index item) {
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

TORCHQUAT_EXPORT Status residual_indices(const Caller& caller, const Array& a, Index rounds,
                                         const Array& rows, const Array& columns) {
  return run_batch(caller, a, 10 * rows.size[1], [&](auto zero, Index item) {
    const Selection found = least_residual(Strided<decltype(zero)>(a, item), rows.size[1], rounds);
    rows.write_indices(item, found[0]);
    columns.write_indices(item, found[1]);
  });
}

}  // namespace torchquat
