// A bandwidth that each run takes from the shape of its ensemble. Mirrors
// _filters/adaptive/bandwidth.py.
#pragma once

#include "filters/base.hpp"

namespace engsf {

// 1 while the forecast passes for Gaussian, else down to `narrowest`.
template <class T>
T adaptive_bandwidth(const Prior<T>& prior, T narrowest) {
  const double n = prior.members();
  if (n < 4) return 1;
  const double skewness_variance = 6 * (n - 2) / ((n + 1) * (n + 3));
  const double kurtosis_variance = 4 * skewness_variance * n * (n - 3) / ((n + 1) * (n + 5));
  const T weight = T(1 / n), gaussian_kurtosis = T(3 * (n - 1) / (n + 1)),
          least = std::numeric_limits<T>::min();
  double pooled = 0, count = 0;
  for (const Matrix<T>& x : {prior.anomalies.rows_from(0, prior.dim), prior.predicted.view()}) {
    const Vector<T> variance = weight * row_squares(x);
    const Vector<T> scale =
        tabulate_like(variance, [&](Index, Index c) { return 1 / square_root(variance.part(c)); });
    const auto standard = [&](Index r, Index c) { return scale[r] * x.chunk(r, c); };
    const Vector<T> cubes =
        row_sums(x, [&](Index r, Index c) { return standard(r, c) * square(standard(r, c)); });
    const Vector<T> fourths =
        row_sums(x, [&](Index r, Index c) { return square(square(standard(r, c))); });
    for (Index r = 0; r < x.rows; ++r) {
      if (!(variance[r] > least)) continue;
      pooled += square(weight * cubes[r]) * (0.5 / skewness_variance) +
                square(weight * fourths[r] - gaussian_kurtosis) * (0.5 / kurtosis_variance);
      ++count;
    }
  }
  count = at_least(count, 1.0);
  const double chance = 1 + std::sqrt(2 / count);  // what a Gaussian sample seldom exceeds
  return at_least(T(chance / at_least(pooled / count, chance)), narrowest);
}

// A filter's setting: given for each run, or adaptive.
template <class T>
class Bandwidth {
 public:
  explicit Bandwidth(const Spec& spec)
      : given_(spec.array<T>("bandwidth")), narrowest_(given_ ? 0 : T(spec.number("narrowest"))) {}

  bool is_adaptive() const { return !given_; }
  T operator()(const Prior<T>& prior) const {
    return given_ ? *given_.at(prior.run) : adaptive_bandwidth(prior, narrowest_);
  }

 private:
  Array<T> given_;
  T narrowest_;
};

}  // namespace engsf
