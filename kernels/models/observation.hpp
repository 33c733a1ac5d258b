// What is measured of the state, and how well. Mirrors _models/observation.py.
#pragma once

#include "maths/ensemble.hpp"
#include "maths/linalg.hpp"
#include "models/dynamics.hpp"
#include "models/functions.hpp"

namespace engsf {

template <class T>
struct Misfit {
  Matrix<T> whitened;  // n × N, and 0 where `y` is missing
  T log_constant = 0;
  bool is_observed = false;  // in any component
};

template <class T>
class Observation {
 public:
  explicit Observation(const Spec& spec)
      : function_(spec),
        indices_(spec.array<int64_t>("indices")),
        matrix_(spec.array<T>("matrix")),
        noise_(spec.array<T>("covariance")),
        period_(spec.array<T>("period")) {}

  bool is_users() const { return bool(function_); }

  // `h(x)`, which may be a view of `x`.
  Each<Matrix<T>> operator()(Runs& runs, Index cycle, const Each<Matrix<T>>& x) const {
    if (function_) return function_(runs, cycle, x);
    return runs.map([&](const Run& run) {
      const Matrix<T>& members = x[run];
      if (matrix_) return matrix_.times(members, run.number);
      if (!indices_) return members.view();
      const int64_t* indices = indices_.at(cycle);
      return tabulate<T>(indices_.shape[1], members.columns,
                         [&](Index r, Index c) { return members.chunk(indices[r], c); });
    });
  }

  // `y - predicted`, and 0 where `y` is missing.
  Matrix<T> residuals(const Matrix<T>& predicted, const T* y) const {
    Matrix<T> gaps = tabulate_like(predicted, [&](Index r, Index c) {
      return std::isnan(y[r]) ? Vec<T>{} : y[r] - predicted.chunk(r, c);
    });
    for (Index r = 0; period_ && r < gaps.rows; ++r) {
      const T period = *period_.at(r);
      for (Index i = 0; period > 0 && i < gaps.columns; ++i)
        gaps(r, i) -= period * std::nearbyint(gaps(r, i) / period);
    }
    return gaps;
  }

  Misfit<T> misfit(const Matrix<T>& predicted, const T* y, Index cycle, Index run) const {
    require_sound(predicted);
    Misfit<T> misfit{residuals(predicted, y)};
    Matrix<T>& gaps = misfit.whitened;
    const Vector<T> scale(gaps.rows);
    if (is_dense()) {
      const Matrix<T> factor = cholesky(observed_noise(y, cycle, run));
      gaps = product(inverse_transpose(factor), gaps, Known::lower_left);
      for (Index r = 0; r < gaps.rows; ++r) scale[r] = factor(r, r);
    } else {
      copy_into<T>(scale, read_matrix(noise_.at(cycle, run), 1, gaps.rows));
      assign(scale, [&](Index, Index c) { return square_root(scale.part(c)); });
      const Vector<T> inverse =
          tabulate_like(scale, [&](Index, Index c) { return 1 / scale.part(c); });
      assign(gaps, [&](Index r, Index c) { return inverse[r] * gaps.chunk(r, c); });
    }
    assign(scale, [&](Index, Index c) { return logarithm(scale.part(c)); });
    double constant = 0;
    for (Index r = 0; r < gaps.rows; ++r) {
      if (std::isnan(y[r])) continue;
      constant -= scale[r] + std::log(2 * PI) / 2;
      misfit.is_observed = true;
    }
    misfit.log_constant = T(constant);
    return misfit;
  }

  T variance(Index component, Index cycle, Index run) const {
    return noise_.at(cycle, run)[is_dense() ? component * (noise_.shape[3] + 1) : component];
  }

 private:
  bool is_dense() const { return noise_.shape[2] > 1; }

  // Missing components become independent, so the rest keep their exact marginal.
  Matrix<T> observed_noise(const T* y, Index cycle, Index run) const {
    Matrix<T> noise = read_matrix(noise_.at(cycle, run), noise_.shape[2], noise_.shape[3]);
    for (Index r = 0; r < noise.rows; ++r) {
      for (Index k = 0; std::isnan(y[r]) && k < noise.rows; ++k) noise(r, k) = noise(k, r) = r == k;
    }
    return noise;
  }

  UsersFunction<T> function_;
  Array<int64_t> indices_;  // (cycles or 1, n)
  Operator<T> matrix_;
  Array<T> noise_;  // (cycles or 1, batch or 1, 1 or n, n)
  Array<T> period_;
};

}  // namespace engsf
