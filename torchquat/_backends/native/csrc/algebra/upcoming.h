// Memory that will be used next. Asked for a little at a time, it arrives during the arithmetic.
#pragma once

#include "algebra/strided.h"

namespace torchquat {

class Upcoming {
 public:
  Upcoming() = default;
  Upcoming(const void* first, Index bytes)
      : first_(static_cast<const char*>(first)),
        runs_(bytes / line),
        run_bytes_(1),
        run_stride_(line) {}

  // Hardware doesn't foresee steps as long as the row of an image.
  template <class T>
  explicit Upcoming(Strided<T> a) {
    if (a.row_stride < a.column_stride) a = a.adjoint();
    if (a.column_stride > 4) return;
    first_ = reinterpret_cast<const char*>(a.data);
    runs_ = a.rows;
    run_bytes_ = a.columns * a.column_stride * sizeof(T);
    run_stride_ = a.row_stride * sizeof(T);
    planes_ = a.component_stride == 1 ? 1 : 4 - a.first_component;
    plane_stride_ = a.component_stride * sizeof(T);
  }

  void spread_over(Index times) { step_ = divide_up(runs_, std::max<Index>(times, 1)); }

  TORCHQUAT_INLINE void fetch_some() {
    const Index begin = fetched_, end = fetched_ = std::min(runs_, begin + step_);
    for (Index plane = 0; plane < planes_; ++plane) {
      for (Index run = begin; run < end; ++run) {
        const auto start =
            reinterpret_cast<std::uintptr_t>(first_) + plane * plane_stride_ + run * run_stride_;
        for (auto address = start / line * line; address < start + run_bytes_; address += line)
          __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
      }
    }
  }

 private:
  static constexpr Index line = 64;
  const char* first_ = nullptr;
  Index runs_ = 0, run_bytes_ = 0, run_stride_ = 0, planes_ = 1, plane_stride_ = 0;
  Index step_ = 0, fetched_ = 0;
};

}  // namespace torchquat
