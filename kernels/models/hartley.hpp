// The fast Hartley transform (Bracewell 1984), for sizes that are powers of two, from 4.
//
// It stands in for Fourier's, and is real and its own inverse. A factor that is even in the
// wavenumber acts on it as on Fourier's, and a derivative swaps the wavenumbers k and -k.
#pragma once

#include <vector>

#include "base/matrix.hpp"

namespace engsf {

template <class T>
class Hartley {
 public:
  using V = Vec<T>;

  explicit Hartley(Index size) : size_(size), cosines_(size), sines_(size), reversed_(size) {
    for (Index i = 0; i < size; ++i) {
      cosines_[i] = T(std::cos(2 * PI * double(i) / double(size)));
      sines_[i] = T(std::sin(2 * PI * double(i) / double(size)));
      reversed_[i] = reversed_[i / 2] / 2 + i % 2 * size / 2;
    }
  }

  // For each k, the sum of `entry(i) · (cos + sin)(2π i k / size)`, in each lane.
  template <class Entry>
  Vector<V> operator()(const Entry& entry) const {
    Vector<V> result(size_);
    V* out = result.row(0);
    const Index quarter = size_ / 4;
    for (Index i = 0; i < size_; i += 4) {
      const Index first = reversed_[i];
      const V a = entry(first), b = entry(first + quarter);
      const V c = entry(first + 2 * quarter), d = entry(first + 3 * quarter);
      out[i] = (a + c) + (b + d);
      out[i + 1] = (a - c) + (b - d);
      out[i + 2] = (a + c) - (b + d);
      out[i + 3] = (a - c) - (b - d);
    }
    for (Index half = 4; half < size_; half *= 2) {
      for (Index first = 0; first < size_; first += 2 * half) join(out + first, half);
    }
    return result;
  }

 private:
  // From the transforms of the even and the odd entries, each `half` long, to that of all.
  void join(V* even, Index half) const {
    V* odd = even + half;
    const auto butterfly = [=](Index k, V turned) {
      const V kept = even[k];
      even[k] = kept + turned;
      odd[k] = kept - turned;
    };
    butterfly(0, odd[0]);
    butterfly(half / 2, odd[half / 2]);
    const Index turn = size_ / (2 * half);
    for (Index k = 1; k < half / 2; ++k) {
      const T cosine = cosines_[k * turn], sine = sines_[k * turn];
      const V low = odd[k], high = odd[half - k];
      butterfly(k, cosine * low + sine * high);
      butterfly(half - k, sine * low - cosine * high);
    }
  }

  Index size_;
  Vector<T> cosines_, sines_;
  std::vector<Index> reversed_;
};

}  // namespace engsf
