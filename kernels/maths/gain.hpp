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
  Gain(const Matrix<E>& a, const Matrix<E>& z, T weight)
      : a_(a), z_(z), weight_(weight), in_observation_space_(z.rows <= z.columns) {
    system_ = weight * (in_observation_space_ ? product(z, transposed(z), Known::symmetric)
                                              : transposed_product(z, z, Known::symmetric));
    E trace{};
    for (Index i = 0; i < system_.rows; ++i) trace += system_(i, i);
    trace_ = largest_lane(trace <= RESOLUTION_LIMIT ? trace : splat<E>(INFINITE<T>));
    if (trace_ > RESOLUTION_LIMIT) throw NeedsTorch{};
    if (is_ill_conditioned()) {
      factorise_carefully();
    } else {
      add_to_diagonal(system_, 1);
      whitener_ = inverse_transpose(cholesky(system_));
      if (!in_observation_space_) return;
      cross_ = weight * product(z, transposed(a));
      reduced_ = product(whitener_, cross_, Known::lower_left);
    }
    if (in_observation_space_)
      transposed_ = transposed_product(whitener_, reduced_, Known::upper_left);
  }

  // `K d` for each column: n × q -> m × q.
  Matrix<E> operator()(const Matrix<E>& d) const {
    return in_observation_space_ ? transposed_product(transposed_, d) : product(a_, to_members(d));
  }
  Vector<E> operator()(const Vector<E>& d) const {
    if (in_observation_space_) return product<E>(d, transposed_);
    if (is_ill_conditioned()) return transposed((*this)(transposed<E>(d)));
    const Vector<E> whitened = applied(whitener_, Vector<E>(product<E>(d, z_)));
    return applied<E>(a_, weight_ * product<E>(whitened, whitener_));
  }

  // Columns `f(d)`, linear in `d`, with `f(d)·f(e) = dᵀS⁻¹e`.
  Matrix<E> whiten(const Matrix<E>& d) const {
    if (in_observation_space_) return product(whitener_, d, Known::lower_left);
    const Matrix<E> weights = to_members(d);
    const Matrix<E> explained = is_ill_conditioned()
                                    ? transposed_product(basis_, product(basis_, d))
                                    : product(z_, weights);
    return stacked(d - explained, 1 / std::sqrt(weight_) * weights);
  }

  // `log N(d; 0, S)` of each column, without its power of 2π.
  Vector<E> log_density(const Matrix<E>& d) const {
    E half_log_det{};
    for (Index i = 0; i < whitener_.rows; ++i) half_log_det -= logarithm(whitener_(i, i));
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
    if (is_ill_conditioned()) {
      const double least = 1 / std::sqrt(1.0 + trace_);
      if (!in_observation_space_) return product(a_, gram_root(whitener_, least));
      const Matrix<E> shifted = gram_root(transposed(whitener_), least);
      add_to_diagonal(shifted, 1);
      return less(solve_with(inverse_transpose(cholesky(shifted)), reduced_));
    }
    const Roots<E> roots = symmetric_roots(symmetrised(system_));
    if (!in_observation_space_) return product(a_, roots.inverse);
    const Matrix<E> shifted = inverse_transpose(cholesky(system_ + roots.root));
    return a_ - transposed_product(solve_with(shifted, cross_), z_);
  }

  // The anomalies after taking `n ≤ N` observations one at a time.
  Matrix<E> serial_anomalies() const {
    const Matrix<E> shifted = transposed(whitener_);
    add_to_diagonal(shifted, 1);
    return less(transposed_product(inverse_transpose(shifted), reduced_, Known::upper_left));
  }

  struct Fit {
    Matrix<E> residuals, solved;  // `a - K z` and `S⁻¹z`
    Vector<E> freedom;            // 1 less each member's leverage, its part in the mean included
  };

  // How the gain fits the centred members that it is made from.
  Fit fit() const {
    const T members = T(z_.columns), scale = members / (members - 1);
    const auto freedom = [](const Vector<E>& squares, T offset, T factor) {
      const auto least = splat<Chunk<E>>(std::numeric_limits<T>::epsilon());
      return tabulate_like(squares, [&](Index, Index c) {
        return at_least(offset + factor * squares.part(c), least);
      });
    };
    if (in_observation_space_) {
      const Matrix<E> whitened = whiten(z_);
      return {a_ - (*this)(z_), transposed_product(whitener_, whitened, Known::upper_left),
              freedom(column_squares(whitened), 1, -scale * weight_)};
    }
    const Matrix<E> inverse = transposed_product(whitener_, whitener_);
    return {product(a_, inverse), product(z_, inverse),
            freedom(column_squares(whitener_), -scale / members, scale)};
  }

 private:
  // Past the first trace of `S - I`, forming it loses too many digits. Past the second, the careful
  // way may too, and torch warns of that.
  static constexpr T CONDITION_LIMIT = sizeof(T) == 4 ? 8689 : 2.0133e8;
  static constexpr T RESOLUTION_LIMIT = sizeof(T) == 4 ? 2.727e10 : 1.19e22;

  bool is_ill_conditioned() const { return trace_ > CONDITION_LIMIT; }

  // `basis_` and `whitener_` side by side are `√w z` beside `I`, with orthonormal rows. Shifted
  // Cholesky passes (Fukaya et al. 2020) find them with errors of `ε‖z‖`, not `ε‖z‖²`.
  void factorise_carefully() {
    const T scale = std::sqrt(weight_);
    basis_ = scale * (in_observation_space_ ? z_.view() : transposed(z_));
    whitener_ = identity<E>(basis_.rows);
    const T shift =
        basis_.rows * (4 + std::sqrt(T(basis_.columns)) / 4) * std::numeric_limits<T>::epsilon();
    for (const T share : {shift, shift, shift, T(0)}) {
      const Matrix<E> gram = product(basis_, transposed(basis_), Known::symmetric) +
                             product(whitener_, transposed(whitener_), Known::symmetric);
      for (Index i = 0; i < gram.rows; ++i) gram(i, i) *= 1 + share;
      const Matrix<E> factor = cholesky(gram);
      solve_transposed(factor, basis_);
      solve_transposed(factor, whitener_);
    }
    if (in_observation_space_) reduced_ = scale * product(basis_, transposed(a_));
  }

  // The members' weights in `K d`.
  Matrix<E> to_members(const Matrix<E>& d) const {
    if (!is_ill_conditioned()) return weight_ * solve_with(whitener_, transposed_product(z_, d));
    return std::sqrt(weight_) *
           transposed_product(whitener_, product(basis_, d), Known::upper_left);
  }

  Matrix<E> less(const Matrix<E>& reduced) const {
    return a_ - transposed_product(transposed_product(whitener_, reduced, Known::upper_left), z_);
  }

  const Matrix<E>&a_, &z_;
  T weight_, trace_;  // the largest of any lane
  bool in_observation_space_;
  Matrix<E> system_, whitener_, basis_, cross_, reduced_, transposed_;
};

template <class E>
Gain<E> sample_gain(const Matrix<E>& a, const Matrix<E>& z) {
  return Gain<E>(a, z, Scalar<E>(1) / (a.columns - 1));
}

}  // namespace engsf
