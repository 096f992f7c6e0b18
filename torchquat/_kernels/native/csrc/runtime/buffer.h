// Aligned memory that isn't initialized.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>
#include <new>

#include "runtime/call.h"

namespace torchquat {

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};

template <class E>
using Buffer = std::unique_ptr<E[], Free>;

template <class E>
Buffer<E> allocate(Index rows, Index columns = 1) {
  constexpr std::size_t huge_page = 1 << 21;
  std::size_t bytes = 0;
  void* memory = nullptr;
  if (__builtin_mul_overflow(rows, columns, &bytes) ||
      __builtin_mul_overflow(bytes, sizeof(E), &bytes) ||
      posix_memalign(&memory, bytes < 2 * huge_page ? 64 : huge_page, bytes) != 0) {
    throw std::bad_alloc();
  }
#ifdef MADV_HUGEPAGE
  // Faulting in small pages can outlast the arithmetic that fills them.
  if (bytes >= 2 * huge_page) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<E>(static_cast<E*>(memory));
}

}  // namespace torchquat
