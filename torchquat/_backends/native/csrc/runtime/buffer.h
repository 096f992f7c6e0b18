// Aligned memory that isn't initialized.
#pragma once

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <memory>
#include <new>

#include "runtime/call.h"
#include "runtime/spare_memory.h"

namespace torchquat {

struct Free {
  void* allocation = nullptr;
  std::size_t bytes = 0;
  void operator()(void*) const { spare_memory().give_back(allocation, bytes); }
};

template <class E>
using Buffer = std::unique_ptr<E[], Free>;

// Aligned by hand, since malloc's caches of small blocks don't serve aligned requests.
template <class E>
Buffer<E> allocate(Index rows, Index columns = 1) {
  constexpr std::size_t alignment = 64;
  std::size_t bytes = 0;
  if (__builtin_mul_overflow(rows, columns, &bytes) ||
      __builtin_mul_overflow(bytes, sizeof(E), &bytes) || bytes > PTRDIFF_MAX - alignment) {
    throw std::bad_alloc();
  }
  char* const memory = static_cast<char*>(spare_memory().take(bytes + alignment));
  if (!memory) throw std::bad_alloc();
  const auto aligned = [memory](std::size_t to) {
    return memory + -reinterpret_cast<std::uintptr_t>(memory) % to;
  };
#ifdef MADV_HUGEPAGE
  constexpr std::size_t page = 1 << 16, large = 1 << 22;
  // Faulting in small pages can outlast the arithmetic that fills them.
  if (bytes >= large) madvise(aligned(page), bytes - page, MADV_HUGEPAGE);
#endif
  return Buffer<E>(reinterpret_cast<E*>(aligned(alignment)), Free{memory, bytes + alignment});
}

}  // namespace torchquat
