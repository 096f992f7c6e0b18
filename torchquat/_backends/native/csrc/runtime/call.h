// One call from Python: its threads, its interruption, and how it ends.
#pragma once

#include <algorithm>
#include <cstdint>

#ifdef _WIN32
#define TORCHQUAT_EXPORT extern "C" __declspec(dllexport)
#else
#define TORCHQUAT_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace torchquat {

using Index = std::int64_t;

constexpr Index divide_up(Index count, Index size) { return (count + size - 1) / size; }

// A borrowed callable. Unlike std::function, it never allocates.
template <class... Arguments>
class Callback {
 public:
  template <class F>
  Callback(const F& function)
      : function_(&function), invoke_([](const void* f, Arguments... arguments) {
          (*static_cast<const F*>(f))(arguments...);
        }) {}
  void operator()(Arguments... arguments) const { invoke_(function_, arguments...); }

 private:
  const void* function_;
  void (*invoke_)(const void*, Arguments...);
};

// The first argument of every entry point.
struct Caller {
  Index threads;
  Index handles_signals;  // only Python's main thread does
};

enum Status : int { done, out_of_memory, interrupted, not_dense };

struct NotDense {};

// Runs `body` without the GIL. After `interrupted`, Python's exception is set.
Status run_call(const Caller& caller, Callback<> body);

Index available_threads();

// Calls task(begin, end) on ranges that cover [0, count), on several threads where that pays.
// `work` estimates one element, in products of two packs. No range but the last is shorter than
// `least`. The ranges never depend on the number of threads, so neither does any result.
void for_ranges(Index count, Index work, Index least, Callback<Index, Index> task);

template <class F>
void for_each(Index count, Index work, const F& task) {
  for_ranges(count, work, 1, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) task(i);
  });
}

// The items of a batch go to a thread each; fewer items than threads use the threads within.
template <class F>
void for_items(Index count, Index work, const F& task) {
  if (count >= available_threads()) return for_each(count, work, task);
  for (Index i = 0; i < count; ++i) task(i);
}

}  // namespace torchquat
