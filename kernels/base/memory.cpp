#include "base/memory.hpp"

#include <cstdint>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace engsf {
namespace {

constexpr std::align_val_t CACHE_LINE{64};
constexpr int SMALLEST = 8;  // a size class is the logarithm of its blocks' bytes
constexpr int KEPT = 24;     // free blocks of each class
#if defined(__SANITIZE_ADDRESS__)
constexpr int LARGEST = 0;  // every block has its exact size, so that overruns are seen
#else
constexpr int LARGEST = 22;
#endif

struct Spares {
  void* blocks[LARGEST + 1][KEPT];
  int counts[LARGEST + 1] = {};

  ~Spares() {
    for (int size_class = 0; size_class <= LARGEST; ++size_class) {
      while (counts[size_class])
        operator delete(blocks[size_class][--counts[size_class]], CACHE_LINE);
    }
  }
};

thread_local Spares spares;

// Faulting a large block in, a small page at a time, would take longer than filling it.
void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t HUGE_PAGE = size_t{1} << 21;
  const size_t skipped = -reinterpret_cast<uintptr_t>(data) % HUGE_PAGE;
  if (bytes >= 2 * HUGE_PAGE)
    madvise(static_cast<char*>(data) + skipped, bytes - skipped, MADV_HUGEPAGE);
#endif
}

}  // namespace

Block::Block(size_t bytes) {
  size_class_ = bytes <= size_t{1} << SMALLEST ? SMALLEST : 64 - __builtin_clzll(bytes - 1);
  if (size_class_ > LARGEST) {
    data_ = operator new(bytes, CACHE_LINE);
    prefer_huge_pages(data_, bytes);
    return;
  }
  Spares& own = spares;
  int& count = own.counts[size_class_];
  data_ =
      count ? own.blocks[size_class_][--count] : operator new(size_t{1} << size_class_, CACHE_LINE);
}

void Block::release() noexcept {
  Spares& own = spares;
  if (size_class_ <= LARGEST && own.counts[size_class_] < KEPT) {
    own.blocks[size_class_][own.counts[size_class_]++] = data_;
  } else {
    operator delete(data_, CACHE_LINE);
  }
}

}  // namespace engsf
