// Aligned blocks of memory. Each thread takes back those it freed last, which are still in cache.
#pragma once

#include <cstddef>
#include <utility>

namespace engsf {

class Block {
 public:
  Block() = default;
  explicit Block(size_t bytes);
  Block(Block&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_class_(other.size_class_) {}
  Block& operator=(Block&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_class_, other.size_class_);
    return *this;
  }
  ~Block() {
    if (data_) release();
  }

  void* data() const { return data_; }

 private:
  void release() noexcept;

  void* data_ = nullptr;
  int size_class_ = 0;
};

}  // namespace engsf
