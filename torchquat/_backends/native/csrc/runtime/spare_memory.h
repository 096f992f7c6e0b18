// The small blocks that one thread has freed during a call. A batch of small matrices asks for the
// same sizes again and again, and malloc would take a sixth of its time.
#pragma once

#include <cstdlib>
#include <new>
#include <utility>

namespace torchquat {

class SpareMemory {
 public:
  SpareMemory() = default;
  SpareMemory(const SpareMemory&) = delete;

  ~SpareMemory() {
    for (Block* block : lists_) {
      while (block) std::free(std::exchange(block, block->next));
    }
  }

  // As malloc, for a positive size.
  void* take(std::size_t bytes) {
    if (bytes > largest) return std::malloc(bytes);
    Block*& first = lists_[list_of(bytes)];
    return first ? std::exchange(first, first->next) : std::malloc((list_of(bytes) + 1) * step);
  }

  void give_back(void* memory, std::size_t bytes) {
    if (bytes > largest) return std::free(memory);
    Block*& first = lists_[list_of(bytes)];
    first = new (memory) Block{first};
  }

 private:
  struct Block {
    Block* next;
  };

#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t step = 256, largest = 0;  // the sanitizer has to see every block
#else
  static constexpr std::size_t step = 256, largest = 64 * step;
#endif

  static std::size_t list_of(std::size_t bytes) { return (bytes - 1) / step; }

  Block* lists_[largest / step + 1] = {};
};

// That of the present thread, which has to be within a call.
SpareMemory& spare_memory();

}  // namespace torchquat
