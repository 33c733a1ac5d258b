// Widen an ensemble where it is losing track. Mirrors _filters/iterated_engsf/widening.py.
#pragma once

#include "filters/inflation.hpp"

namespace engsf {
namespace detail {

constexpr double NEGLIGIBLE = 1e-12;

template <class E>
E sum_of_all_squares(const Matrix<E>& x) {
  const Vector<E> squares = column_squares(x);
  return sum_along<E>(squares.size(), [&](Index c) { return squares.part(c); });
}

// From `χ² = dᵀS⁻¹d`. `reach` is the square root of the taper, and 0 for what is missing.
template <class E>
E local_factor(const Matrix<E>& z, const Vector<E>& innovation, const Vector<E>& reach) {
  using T = Scalar<E>;
  constexpr T ALARM = 0.5, SLOPE = 3, WIDEST = 2, SHRINKAGE = 2;
  const Gain<E> gain = sample_gain(z, z);
  const E chi_square = column_squares(gain.whiten(transposed<E>(innovation)))[0];
  const Vector<E> variance = gain.posterior_variance(z - gain(z));
  const E expected = sum_along<E>(reach.size(), [&](Index c) {
    const Chunk<E> taper = square(reach.part(c));
    return taper + (1 - taper) * variance.part(c);
  });
  const E threshold = expected + 2 * square_root(ALARM * expected) + 2 * ALARM;
  const E wanted = 1 + SLOPE * (chi_square - threshold) / (expected + SHRINKAGE);
  const E spread = sum_of_all_squares(z) / T(z.columns - 1);
  const E enough = sum_of_all_squares<E>(innovation) / (spread + T(NEGLIGIBLE));
  return square_root(
      at_most(at_least(at_most(wanted, enough), splat<E>(T(1))), splat<E>(WIDEST * WIDEST)));
}

// Each variable's part of `factor`: what the observations do not inform, nothing would narrow
// again.
template <class E>
Matrix<E> earned(E factor, const Matrix<E>& a, const Matrix<E>& z) {
  using T = Scalar<E>;
  const Gain<E> gain = sample_gain(a, z);
  const Vector<E> loss = lost_variance<E>(T(1) / T(a.columns - 1) * row_squares(a),
                                          gain.posterior_variance(a - gain(z)), a.rows);
  return transposed(tabulate_like(loss, [&](Index, Index c) {
    const Chunk<E> share = at_least(loss.part(c) / T(RESCUED_LOSS), Chunk<E>{});
    return 1 + (factor - 1) * at_most(share, splat<Chunk<E>>(T(1)));
  }));
}

template <class T>
Vector<T> local_factors(const Prior<T>& prior, const T* y) {
  const Matrix<T>&a = prior.anomalies, &z = prior.predicted;
  const Vector<T> observed(z.rows);
  for (Index r = 0; r < z.rows; ++r) observed[r] = !std::isnan(y[r]);
  if (!prior.localisation)
    return transposed(earned(local_factor(z, prior.innovation, observed), a, z));
  const Matrix<T> factors(prior.dim, 1);
  for (const Domains<T>& domains : prior.localisation->groups) {
    for_bundles(domains, prior.dim, z.columns, [&](const auto& bundle) {
      const auto near = bundle.tapered(z);
      const auto factor =
          local_factor(near, bundle.tapered(prior.innovation), bundle.tapered(observed));
      bundle.scatter(earned(factor, bundle.variables(a), near), factors);
    });
  }
  return transposed(factors);
}

}  // namespace detail

// Each variable's factor, given the `first` forecast and one `replayed` through the whole window.
template <class T>
Vector<T> widening(const Prior<T>& first, const Prior<T>& replayed, const T* y) {
  constexpr T NONLINEAR = T(0.01);
  const T astray =
      detail::sum_of_all_squares(offsets_from(replayed.innovation, replayed.predicted) -
                                 offsets_from(first.innovation, first.predicted));
  const T variance = detail::sum_of_all_squares(first.predicted);
  const T share = astray / (astray + NONLINEAR * variance + T(detail::NEGLIGIBLE));
  const Vector<T> factors = detail::local_factors(first, y);
  return tabulate_like(factors, [&](Index, Index c) { return 1 + (factors.part(c) - 1) * share; });
}

}  // namespace engsf
