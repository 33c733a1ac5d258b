// Mirrors _models/kuramoto_sivashinsky.py, for sizes that are powers of two.
#pragma once

#include <complex>

#include "models/dynamics.hpp"
#include "models/hartley.hpp"

namespace engsf {

template <class T>
class KuramotoSivashinsky : public Dynamics<T> {
 public:
  using V = Vec<T>;

  // The weights of the usual step are worked out once.
  explicit KuramotoSivashinsky(const Spec& spec)
      : dim_(spec.whole("dim")),
        period_(spec.number("period")),
        usual_(T(spec.number("dt"))),
        hartley_(dim_),
        usual_weights_(weights(usual_)) {}

  Matrix<T> step(const Matrix<T>& x, T length, Index) const override {
    const std::vector<Weights> own = length == usual_ ? std::vector<Weights>() : weights(length);
    const Weights* w = (length == usual_ ? usual_weights_ : own).data();
    Matrix<T> result(x.rows, x.columns);
    parallel_for(x.chunks(), 200 * dim_, [&](Index c) {
      const Vector<V> u = tabulate<V>(1, dim_, [&](Index, Index i) { return x.chunk(i, c); });
      const Vector<V> stepped = step(u, w);
      for (Index i = 0; i < dim_; ++i) result.chunk(i, c) = stepped[i];
    });
    return result;
  }

 private:
  struct Weights {
    T whole, half, stage, first, middle, last, derivative;
  };

  Vector<V> step(const Vector<V>& u, const Weights* w) const {
    const T scale = T(1) / T(dim_);
    const Vector<V> v = hartley_([&](Index i) { return scale * u[i]; }), at_v = advection(u, w);
    const auto a = [&](Index k) { return w[k].half * v[k] + w[k].stage * at_v[k]; };
    const Vector<V> at_a = advection(hartley_(a), w);
    const auto b = [&](Index k) { return w[k].half * v[k] + w[k].stage * at_a[k]; };
    const Vector<V> at_b = advection(hartley_(b), w);
    const auto c = [&](Index k) {
      return w[k].half * a(k) + w[k].stage * (T(2) * at_b[k] - at_v[k]);
    };
    const Vector<V> at_c = advection(hartley_(c), w);
    return hartley_([&](Index k) {
      return w[k].whole * v[k] + w[k].first * at_v[k] + w[k].middle * (at_a[k] + at_b[k]) +
             w[k].last * at_c[k];
    });
  }

  // The spectrum of -u u_x.
  Vector<V> advection(const Vector<V>& u, const Weights* w) const {
    const Vector<V> squared = hartley_([&](Index i) { return square(u[i]); });
    const Index wrap = dim_ - 1;
    return tabulate<V>(1, dim_,
                       [&](Index, Index k) { return w[k].derivative * squared[-k & wrap]; });
  }

  std::vector<Weights> weights(double length) const {
    constexpr int CONTOUR_POINTS = 16;
    std::vector<Weights> result;
    for (Index i = 0; i < dim_; ++i) {
      const Index mode = 2 * i == dim_ ? 0 : 2 * i < dim_ ? i : i - dim_;
      const double k = 2 * PI / period_ * double(mode), growth = length * k * k * (1 - k * k);
      double stage = 0, first = 0, middle = 0, last = 0;
      for (int point = 0; point < CONTOUR_POINTS; ++point) {
        const auto z = growth + std::polar(1.0, PI * (point + 0.5) / CONTOUR_POINTS);
        const auto phi_1 = (std::exp(z) - 1.0) / z;
        const auto phi_2 = (phi_1 - 1.0) / z;
        const auto phi_3 = (phi_2 - 0.5) / z;
        stage += ((std::exp(z / 2.0) - 1.0) / z).real();
        first += (phi_1 - 3.0 * phi_2 + 4.0 * phi_3).real();
        middle += (2.0 * phi_2 - 4.0 * phi_3).real();
        last += (4.0 * phi_3 - phi_2).real();
      }
      const double share = length / CONTOUR_POINTS;
      result.push_back({T(std::exp(growth)), T(std::exp(growth / 2)), T(share * stage),
                        T(share * first), T(share * middle), T(share * last),
                        T(k / double(2 * dim_))});
    }
    return result;
  }

  Index dim_;
  double period_, usual_;
  Hartley<T> hartley_;
  std::vector<Weights> usual_weights_;
};

}  // namespace engsf
