// The one vector type. Its width follows the instruction set that this build is for.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define ENGSF_INLINE inline __attribute__((always_inline))
#define ENGSF_UNROLL _Pragma("GCC unroll 16")

namespace engsf {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, REGISTERS = 32;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int VECTOR_BYTES = 16, REGISTERS = 32;
#else
constexpr int VECTOR_BYTES = 16, REGISTERS = 16;
#endif

template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class T, int Lanes>
struct Packed {
  typedef T type __attribute__((vector_size(sizeof(T) * Lanes)));
};

// As many `T` as a register holds of `Like`.
template <class T, class Like = T>
using Vec = typename Packed<T, LANES<Like>>::type;

template <class E, bool = std::is_arithmetic_v<E>>
struct ScalarOf {
  using type = E;
};
template <class E>
struct ScalarOf<E, false> {
  using type = std::decay_t<decltype(std::declval<E>()[0])>;
};

// `T`, for both `T` and `Vec<T>`.
template <class E>
using Scalar = typename ScalarOf<E>::type;

// The integer that is as wide as `T`.
template <class T>
using Whole = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T>
constexpr T INFINITE = std::numeric_limits<T>::infinity();
constexpr double PI = 3.14159265358979323846;

template <class E, class X>
ENGSF_INLINE E splat(X value) {
  return value - E{};  // unlike adding zero, this is exact and so costs nothing
}

template <class To, class From>
ENGSF_INLINE To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

// From and to addresses of any alignment.
template <class T>
ENGSF_INLINE Vec<T> load(const T* source) {
  Vec<T> result;
  std::memcpy(&result, source, sizeof result);
  return result;
}
template <class T>
ENGSF_INLINE void store(T* target, Vec<T> value) {
  std::memcpy(target, &value, sizeof value);
}

// 0, 1, 2, ...
template <class V>
ENGSF_INLINE V lane_numbers() {
  V result{};
  ENGSF_UNROLL
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(Scalar<V>); ++lane) result[lane] = lane;
  return result;
}

template <class E>
ENGSF_INLINE E square(E x) {
  return x * x;
}

// Both return `x` if it is NaN.
template <class E>
ENGSF_INLINE E at_least(E x, E bound) {
  return x < bound ? bound : x;
}
template <class E>
ENGSF_INLINE E at_most(E x, E bound) {
  return bound < x ? bound : x;
}

template <class E>
ENGSF_INLINE E absolute(E x) {
  return at_least(x, -x);
}

template <class E>
ENGSF_INLINE E square_root(E x) {
  if constexpr (std::is_arithmetic_v<E>) {
    return std::sqrt(x);
  } else {
    E result{};
    ENGSF_UNROLL
    for (int lane = 0; lane < LANES<Scalar<E>>; ++lane) result[lane] = std::sqrt(x[lane]);
    return result;
  }
}

namespace detail {

// Lanes of `a` followed by `b`, picked by `Pick::at(lane, lanes)`.
template <class Pick, class V, size_t... Lane>
ENGSF_INLINE V shuffle(V a, V b, std::index_sequence<Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::at(Lane, sizeof...(Lane))...);
#else
  return __builtin_shuffle(a, b, Vec<Whole<Scalar<V>>>{Pick::at(Lane, sizeof...(Lane))...});
#endif
}
template <class Pick, class V>
ENGSF_INLINE V shuffle(V a, V b) {
  return shuffle<Pick>(a, b, std::make_index_sequence<LANES<Scalar<V>>>{});
}

template <int Gap>
struct Partner {
  static constexpr int at(int lane, int) { return lane ^ Gap; }
};
template <int Gap>
struct LowBlocks {
  static constexpr int at(int lane, int lanes) { return lane & Gap ? lanes + lane - Gap : lane; }
};
template <int Gap>
struct HighBlocks {
  static constexpr int at(int lane, int lanes) { return lane & Gap ? lanes + lane : lane + Gap; }
};

template <int Gap, class V, class Combine>
ENGSF_INLINE Scalar<V> fold(V x, Combine combine) {
  if constexpr (Gap == 0) {
    return x[0];
  } else {
    return fold<Gap / 2>(combine(x, shuffle<Partner<Gap>>(x, x)), combine);
  }
}

}  // namespace detail

// Combine all lanes, pairwise.
template <class V, class Combine>
ENGSF_INLINE Scalar<V> fold_lanes(V x, Combine combine) {
  return detail::fold<LANES<Scalar<V>> / 2>(x, combine);
}

// The largest lane, or the number itself.
template <class E>
ENGSF_INLINE Scalar<E> largest_lane(E x) {
  if constexpr (std::is_arithmetic_v<E>) {
    return x;
  } else {
    return fold_lanes(x, [](E a, E b) { return at_least(a, b); });
  }
}

// Transpose a square of as many vectors as each has lanes.
template <class V, int Gap = LANES<Scalar<V>> / 2>
ENGSF_INLINE void transpose_square(V* rows) {
  if constexpr (Gap > 0) {
    ENGSF_UNROLL
    for (int row = 0; row < LANES<Scalar<V>>; ++row) {
      if (row & Gap) continue;
      const V upper = rows[row], lower = rows[row + Gap];
      rows[row] = detail::shuffle<detail::LowBlocks<Gap>>(upper, lower);
      rows[row + Gap] = detail::shuffle<detail::HighBlocks<Gap>>(upper, lower);
    }
    transpose_square<V, Gap / 2>(rows);
  }
}

}  // namespace engsf
