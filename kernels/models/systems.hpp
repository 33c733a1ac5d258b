// The test systems of _models/systems.py, with the Runge-Kutta step of `Flow`.
//
// Each steps the variables `[first, first + count)`, which lie `stride` apart. `X` is a vector of
// members, or one number for a truth. Operations come in torch's order, so that a truth, which is
// compiled without fused multiply-adds, has exactly torch's bits.
#pragma once

#include <array>

#include "models/dynamics.hpp"

namespace engsf {

template <class X>
struct Line {
  const X* before;
  X* after;
  Index stride, size;
};

template <class T>
class Lorenz95 {
 public:
  static constexpr Index PIECE = 64;  // variables, whose stages stay in the nearest cache

  explicit Lorenz95(const Spec& spec) : forcing_(spec.array<T>("forcing")) {}

  template <class X>
  void step(const Line<X>& line, Index first, Index count, T h, Index run) const {
    // Each of the four stages reaches two variables back and one ahead.
    constexpr Index BACK = 8, AHEAD = 4;
    X stages[5][BACK + PIECE + AHEAD];
    X *x = stages[0] + BACK, *even = stages[1] + BACK, *odd = stages[2] + BACK;
    X *k1 = stages[3] + BACK, *sum = stages[4] + BACK;
    for (Index j = -BACK, at = (first + BACK * (line.size - 1)) % line.size; j < count + AHEAD;
         ++j) {
      x[j] = line.before[at * line.stride];
      if (++at == line.size) at = 0;
    }
    const T forcing = *forcing_.at(run), half = T(0.5) * h, sixth = T(1.0 / 6) * h;
    const auto stage = [=](const X* at, Index later, const auto& use) {
      Index j = -2 * later;
      X far = at[j - 2], near = at[j - 1], own = at[j];
      _Pragma("GCC unroll 4") for (; j < count + later; ++j) {
        const X next = at[j + 1];
        use(j, (next - far) * near - own + forcing);
        far = near, near = own, own = next;
      }
    };
    stage(x, 3, [&](Index j, X k) { even[j] = x[j] + half * k, k1[j] = k; });
    stage(even, 2, [&](Index j, X k) { odd[j] = x[j] + half * k, sum[j] = k; });
    stage(odd, 1, [&](Index j, X k) { even[j] = x[j] + h * k, sum[j] = k1[j] + 2 * (sum[j] + k); });
    stage(even, 0, [&](Index j, X k) {
      line.after[(first + j) * line.stride] = x[j] + sixth * (sum[j] + k);
    });
  }

 private:
  Array<T> forcing_;
};

// A step of the `Size` variables from `first`, which depend on no others.
template <size_t Size, class X, class Tendency>
ENGSF_INLINE void runge_kutta(const Line<X>& line, Index first, Scalar<X> h,
                              const Tendency& tendency) {
  using T = Scalar<X>;
  using Point = std::array<X, Size>;
  Point x;
  ENGSF_UNROLL
  for (size_t j = 0; j < Size; ++j) x[j] = line.before[(first + j) * line.stride];
  const auto along = [&](T length, const Point& k) {
    Point moved;
    ENGSF_UNROLL
    for (size_t j = 0; j < Size; ++j) moved[j] = x[j] + length * k[j];
    return moved;
  };
  const Point k1 = tendency(x), k2 = tendency(along(T(0.5) * h, k1));
  const Point k3 = tendency(along(T(0.5) * h, k2)), k4 = tendency(along(h, k3));
  ENGSF_UNROLL
  for (size_t j = 0; j < Size; ++j) {
    line.after[(first + j) * line.stride] =
        x[j] + T(1.0 / 6) * h * (k1[j] + 2 * (k2[j] + k3[j]) + k4[j]);
  }
}

template <class T>
class Lorenz63 {
 public:
  static constexpr Index PIECE = 3;

  explicit Lorenz63(const Spec& spec)
      : sigma_(spec.array<T>("sigma")), rho_(spec.array<T>("rho")), beta_(spec.array<T>("beta")) {}

  template <class X>
  void step(const Line<X>& line, Index, Index, T h, Index run) const {
    const T sigma = *sigma_.at(run), rho = *rho_.at(run), beta = *beta_.at(run);
    runge_kutta<3>(line, 0, h, [=](const std::array<X, 3>& x) {
      const auto& [u, v, w] = x;
      return std::array<X, 3>{sigma * (v - u), u * (rho - w) - v, u * v - beta * w};
    });
  }

 private:
  Array<T> sigma_, rho_, beta_;
};

template <class T>
struct DoubleWell {
  static constexpr Index PIECE = 1;

  explicit DoubleWell(const Spec&) {}

  template <class X>
  void step(const Line<X>& line, Index first, Index, T h, Index) const {
    runge_kutta<1>(line, first, h, [](const std::array<X, 1>& x) {
      return std::array<X, 1>{4 * x[0] * (1 - x[0] * x[0])};
    });
  }
};

// `use(system)` for the one that `spec` names, if it is one of these.
template <class T, class Use>
bool with_system(const Spec& spec, const Use& use) {
  const std::string& name = spec.word("name");
  if (name == "Lorenz95") return use(Lorenz95<T>(spec)), true;
  if (name == "Lorenz63") return use(Lorenz63<T>(spec)), true;
  if (name == "DoubleWell") return use(DoubleWell<T>(spec)), true;
  return false;
}

// A system's step for an ensemble, with the lanes over its members.
template <class T, class System>
class Flow : public Dynamics<T> {
 public:
  explicit Flow(System system) : system_(std::move(system)) {}

  Matrix<T> step(const Matrix<T>& x, T length, Index run) const override {
    Matrix<T> moved(x.rows, x.columns);
    parallel_for((x.rows + System::PIECE - 1) / System::PIECE, 20 * System::PIECE * x.chunks(),
                 [&](Index piece) {
                   const Index first = piece * System::PIECE,
                               count = std::min(System::PIECE, x.rows - first);
                   for (Index c = 0; c < x.chunks(); ++c) {
                     system_.step(
                         Line<Vec<T>>{&x.chunk(0, c), &moved.chunk(0, c), x.chunks(), x.rows},
                         first, count, length, run);
                   }
                 });
    return moved;
  }

 private:
  System system_;
};

}  // namespace engsf
