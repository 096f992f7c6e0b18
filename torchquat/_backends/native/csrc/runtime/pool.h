// The threads of torch's OpenMP. A pool of our own would compete with them while they spin.
#pragma once

#include <cstdint>

namespace torchquat {

// The runtime's entry points, of which those that it lacks are null.
struct Pool {
  // What Intel's and LLVM's runtimes are told about the place of a call.
  struct Location {
    std::int32_t reserved = 0, flags = 2, more_reserved[2] = {};  // 2 names this interface
    const char* source = ";unknown;unknown;0;0;;";
  };
  using Body = void (*)(void*);
  using Outlined = void (*)(std::int32_t*, std::int32_t*, Body, void*);

  // GCC's interface, which the runtimes on Windows lack.
  void (*gomp_parallel)(Body, void*, unsigned threads, unsigned flags);
  std::int32_t (*global_thread_num)(Location*);
  void (*push_num_threads)(Location*, std::int32_t caller, std::int32_t threads);
  void (*fork_call)(Location*, std::int32_t arguments, Outlined, ...);

  bool exists() const { return gomp_parallel || fork_call; }

  // Calls body(argument) on so many threads, of which the present one is the first.
  void run(Body body, void* argument, int threads) const {
    if (gomp_parallel) return gomp_parallel(body, argument, threads, 0);
    static Location here;
    const Outlined outlined = [](std::int32_t*, std::int32_t*, Body f, void* x) { f(x); };
    push_num_threads(&here, global_thread_num(&here), threads);
    fork_call(&here, 2, outlined, body, argument);
  }
};

}  // namespace torchquat
