// The Kalman gain of equally weighted members. Mirrors _maths/gain.py.
#pragma once

#include "base/elementary.hpp"
#include "base/runs.hpp"
#include "maths/linalg.hpp"

namespace engsf {

// `K = w a zᵀ S⁻¹` with `S = w z zᵀ + I`, solved for in the smaller of two spaces.
// It refers to `a` (m × N) and `z` (n × N), which must outlive it. Vectors are columns.
template <class E>
class Gain {
  using T = Scalar<E>;

 public:
  // `strain_limit`: past this trace `S` has lost too many digits, and torch's way is needed.
  static constexpr T STRAIN_LIMIT = sizeof(T) == 4 ? 8689 : 2.0133e8;

  Gain(const Matrix<E>& a, const Matrix<E>& z, T weight)
      : a_(a), z_(z), weight_(weight), in_observation_space_(z.rows <= z.columns) {
    system_ = weight * (in_observation_space_ ? product(z, transposed(z), Known::symmetric)
                                              : transposed_product(z, z, Known::symmetric));
    E trace{};
    for (Index i = 0; i < system_.rows; ++i) trace += system_(i, i);
    if (largest_lane(trace <= STRAIN_LIMIT ? E{} : splat<E>(T(1)))) throw NeedsTorch{};
    add_to_diagonal(system_, 1);
    factor_ = cholesky(system_);
    whitener_ = inverse_transpose(factor_);
    if (!in_observation_space_) return;
    cross_ = weight * product(z, transposed(a));
    transposed_ = solve_with(whitener_, cross_);
  }

  // `K d` for each column: n × q -> m × q.
  Matrix<E> operator()(const Matrix<E>& d) const {
    return in_observation_space_ ? transposed_product(transposed_, d) : product(a_, to_members(d));
  }
  Vector<E> operator()(const Vector<E>& d) const {
    return in_observation_space_ ? Vector<E>(product<E>(d, transposed_))
                                 : applied(a_, to_members(d));
  }

  // Columns `f(d)`, linear in `d`, with `f(d)·f(e) = dᵀS⁻¹e`.
  Matrix<E> whiten(const Matrix<E>& d) const {
    if (in_observation_space_) return product(whitener_, d, Known::lower_left);
    const Matrix<E> weights = to_members(d);
    return stacked(d - product(z_, weights), 1 / std::sqrt(weight_) * weights);
  }

  // `log N(d; 0, S)` of each column, without its power of 2π.
  Vector<E> log_density(const Matrix<E>& d) const {
    E half_log_det{};
    for (Index i = 0; i < factor_.rows; ++i) half_log_det += logarithm(factor_(i, i));
    const Vector<E> squares = column_squares(whiten(d));
    return tabulate_like(squares,
                         [&](Index, Index c) { return T(-0.5) * squares.part(c) - half_log_det; });
  }
  E log_density(const Vector<E>& d) const { return log_density(transposed<E>(d))[0]; }

  // `tr(I - S⁻¹)`: how many numbers the observations determine.
  E degrees_of_freedom() const {
    const Vector<E> squares = column_squares(whitener_);
    return sum_along<E>(squares.size(), [&](Index c) { return 1 - squares.part(c); });
  }

  // The posterior covariance's diagonal, given the residuals `a - K z`.
  Vector<E> posterior_variance(const Matrix<E>& residuals) const {
    if (!in_observation_space_) {
      return weight_ * column_squares(product(whitener_, transposed(a_), Known::lower_left));
    }
    const auto squares = [&](Index r, Index c) { return weight_ * square(residuals.chunk(r, c)); };
    return row_sums(residuals, squares) + column_squares(transposed_);
  }

  // The ETKF's posterior anomalies `a (I + w zᵀz)^(-1/2)`.
  Matrix<E> symmetric_anomalies() const {
    const Roots<E> roots = symmetric_roots(symmetrised(system_));
    if (!in_observation_space_) return product(a_, roots.inverse);
    const Matrix<E> shifted = inverse_transpose(cholesky(system_ + roots.root));
    return a_ - transposed_product(solve_with(shifted, cross_), z_);
  }

  // The anomalies after taking `n ≤ N` observations one at a time.
  Matrix<E> serial_anomalies() const {
    const Matrix<E> shifted = copy(factor_);
    add_to_diagonal(shifted, 1);
    const Matrix<E> half = product(whitener_, cross_, Known::lower_left);
    return a_ - transposed_product(
                    transposed_product(inverse_transpose(shifted), half, Known::upper_left), z_);
  }

 private:
  // The members' weights in `K d`.
  Matrix<E> to_members(const Matrix<E>& d) const {
    return weight_ * solve_with(whitener_, transposed_product(z_, d));
  }
  Vector<E> to_members(const Vector<E>& d) const {
    return weight_ * product<E>(applied(whitener_, Vector<E>(product<E>(d, z_))), whitener_);
  }

  const Matrix<E>&a_, &z_;
  T weight_;
  bool in_observation_space_;
  Matrix<E> system_, factor_, whitener_, cross_, transposed_;
};

template <class E>
Gain<E> sample_gain(const Matrix<E>& a, const Matrix<E>& z) {
  return Gain<E>(a, z, Scalar<E>(1) / (a.columns - 1));
}

}  // namespace engsf
