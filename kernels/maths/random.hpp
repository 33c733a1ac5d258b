// The keyed draws of _maths/random.py: the same bits, and the same numbers to rounding.
#pragma once

#include <numeric>
#include <vector>

#include "base/elementary.hpp"
#include "base/matrix.hpp"

namespace engsf {

using Key = uint64_t;
using Indices = std::vector<int32_t>;

inline Key split(Key key, Index child) {
  Key x = (key + Key(child) + 1) * 0x9E3779B97F4A7C15;
  x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9;
  x = (x ^ x >> 27) * 0x94D049BB133111EB;
  return x ^ x >> 31;
}

// For one counter, or a vector of them.
template <class Counter>
ENGSF_INLINE Counter bits(Key key, Counter x) {
  x ^= uint32_t(key);
  x = (x ^ x >> 17) * 0xED5AD4BBu ^ uint32_t(key >> 32);
  x = (x ^ x >> 11) * 0xAC4C1B51u;
  x = (x ^ x >> 15) * 0x31848BABu;
  return x ^ x >> 14;
}

// Number `index` of the key's uniform numbers in (0, 1).
template <class T>
T uniform(Key key, Index index) {
  return (T(bits(key, uint32_t(index)) & 0x7FFFFF) + T(0.5)) * T(0x1p-23);
}

// The order that sorts the key's first `count` numbers, which are all different.
inline Indices permutation(Key key, Index count) {
  using V = Vec<int32_t>;
  const Vector<int32_t> values(count);
  for (Index i = 0; i < count; ++i) values[i] = int32_t(bits(key, uint32_t(i)));
  Indices order(count);
  if (count > 32 * LANES<int32_t>) {
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(),
              [&](int32_t i, int32_t j) { return values[i] < values[j]; });
    return order;
  }
  // For a few, counting the smaller ones is faster than a sort's mispredicted branches.
  const Vector<int32_t> ranks = tabulate_like(values, [&](Index, Index c) {
    V rank{};
    for (Index i = 0; i < count; ++i) rank -= values[i] < values.part(c);
    return rank;
  });
  for (Index i = 0; i < count; ++i) order[ranks[i]] = int32_t(i);
  return order;
}

// Standard normals for `rows × members`, in rows without padding, as torch numbers them.
template <class T>
class Normals {
 public:
  Normals(Key key, Index rows, Index members)
      : members_(members), draws_(rows * members + 2 * LANES<T> + 1) {
    const Index pairs = (rows * members + 1) / 2, whole = pairs / LANES<T>;
    T* const cosines = draws_.row(0);
    T* const sines = cosines + pairs;
    store(sines + pairs, Vec<T>{});
    // The last, partial vector comes first, so that the sines overwrite what it spills on them.
    draw(key, pairs, whole, whole + 1, cosines, sines);
    parallel_ranges(
        whole, 60, [=](Index first, Index last) { draw(key, pairs, first, last, cosines, sines); });
  }

  Vec<T> chunk(Index r, Index c) const { return load(&draws_[r * members_ + c * LANES<T>]); }

 private:
  // Box-Muller in two short loops: in one long one, too few vectors would be under way at once.
  static void draw(Key key, Index pairs, Index first, Index last, T* cosines, T* sines) {
    using Counters = Vec<uint32_t, T>;
    const auto number = [](Counters x) {
      return __builtin_convertvector(bit_cast<Vec<int32_t, T>>(x), Vec<T>);
    };
    Counters counters = lane_numbers<Counters>() + uint32_t(first * LANES<T>);
    for (Index i = first * LANES<T>; i < last * LANES<T>; i += LANES<T>, counters += LANES<T>) {
      const Vec<T> tail = number(bits(key, counters) & 0x7FFFFFFF) * T(0x1p-31) + T(0x1p-32);
      store(cosines + i, square_root(-2 * logarithm(tail)));
    }
    counters = lane_numbers<Counters>() + uint32_t(pairs + first * LANES<T>);
    for (Index i = first * LANES<T>; i < last * LANES<T>; i += LANES<T>, counters += LANES<T>) {
      const auto [cosine, sine] = cos_sin_of_twice(number(bits(key, counters)) * T(PI * 0x1p-32));
      const Vec<T> radius = load(cosines + i);
      store(cosines + i, radius * cosine);
      store(sines + i, radius * sine);
    }
  }

  Index members_;
  Vector<T> draws_;
};

template <class T>
Matrix<T> normal(Key key, Index rows, Index members) {
  const Normals<T> draws(key, rows, members);
  return tabulate<T>(rows, members, [&](Index r, Index c) { return draws.chunk(r, c); });
}

}  // namespace engsf
