// A tensor as Python hands it over.
#pragma once

#include <array>
#include <vector>

#include "runtime/call.h"

namespace torchquat {

using Indices = std::vector<Index>;
// The rows, then the columns.
using Selection = std::array<Indices, 2>;

// The first axis is the batch. Strides count elements, and axes that the tensor lacks are zero.
struct Array {
  void* data;
  Index element_bytes;
  Index size[4];
  Index stride[4];

  template <class T>
  T* item(Index i) const {
    return static_cast<T*>(data) + i * stride[0];
  }

  // Of (batch, slots), with the empty slots (-1) left out.
  Indices read_indices(Index i) const {
    Indices filled;
    for (Index slot = 0; slot < size[1]; ++slot) {
      const Index index = item<Index>(i)[slot * stride[1]];
      if (index >= 0) filled.push_back(index);
    }
    return filled;
  }

  void write_indices(Index i, const Indices& filled) const {
    for (Index slot = 0; slot < size[1]; ++slot) {
      item<Index>(i)[slot * stride[1]] = slot < Index(filled.size()) ? filled[slot] : -1;
    }
  }
};

// An array without gaps, row by row. Code that ignores the strides must get its addresses here.
template <class T>
class Dense {
 public:
  explicit Dense(const Array& array) : data_(array.item<T>(0)) {
    for (int axis = 3; axis >= 0; --axis) {
      if (data_ && array.size[axis] > 1 && array.stride[axis] != step_) throw NotDense();
      if (axis > 0) step_ *= std::max<Index>(array.size[axis], 1);
    }
  }

  T* item(Index i) const { return data_ + i * step_; }

 private:
  T* data_;  // null if the array is empty
  Index step_ = 1;
};

// Calls body(float()) or body(double()), whichever `array` holds.
template <class F>
Status run_typed(const Caller& caller, const Array& array, const F& body) {
  return run_call(caller, [&] { array.element_bytes == 4 ? body(float()) : body(double()); });
}

// About what one matrix takes: passes over it, and work that doesn't grow with it.
struct Effort {
  Index passes, setup;
  Effort(Index passes, Index setup = 20) : passes(passes), setup(setup) {}
};

// A search or a pass of the layer has dozens of steps, however small the image.
constexpr Index setup_of_an_image = 3000;

// Calls body(zero, item) for each of a batch of matrices.
template <class F>
Status run_batch(const Caller& caller, const Array& matrices, Effort effort, const F& body) {
  const double work =
      effort.setup + double(matrices.size[1] / 8 + 1) * matrices.size[2] * effort.passes;
  return run_typed(caller, matrices, [&](auto zero) {
    for_items(matrices.size[0], Index(std::min(work, 1e12)), [&](Index i) { body(zero, i); });
  });
}

}  // namespace torchquat
