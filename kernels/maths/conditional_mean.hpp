// The conditional mean of a kernel mixture. Mirrors _maths/conditional_mean.py.
#pragma once

#include "maths/ensemble.hpp"
#include "maths/gain.hpp"

namespace engsf {

// `M(u)` at one point.
template <class E>
Vector<E> conditional_mean(const Matrix<E>& a, const Matrix<E>& z, const Vector<E>& u,
                           Scalar<E> bandwidth) {
  const Gain<E> gain(a, z, bandwidth / (a.columns - 1));
  const Scalar<E> shrink = std::sqrt(1 - bandwidth);
  const Vector<E> weights = shrink * softmax(gain.log_density(shifted(u, z, -shrink))).weights;
  return applied(a, weights) + gain(Vector<E>(u - applied(z, weights)));
}

template <class E>
struct ConditionalMoments {
  Vector<E> mean, variance;
  E crowding;  // `Σ w²`
};

// `M(u)` at one point, and the variance around it. Each lane has its own `bandwidth`.
template <class E>
ConditionalMoments<E> conditional_moments(const Matrix<E>& a, const Matrix<E>& z,
                                          const Vector<E>& u, E bandwidth) {
  const Scalar<E> weight = Scalar<E>(1) / (a.columns - 1);
  const E shrink = square_root(1 - bandwidth), width = square_root(bandwidth);
  const auto narrowed = [&](const Matrix<E>& x) {
    return tabulate_like(x, [&](Index r, Index c) { return width * x.chunk(r, c); });
  };
  const Matrix<E> kernel_a = narrowed(a), kernel_z = narrowed(z);
  const Gain<E> gain(kernel_a, kernel_z, weight);
  const Matrix<E> gaps =
      tabulate_like(z, [&](Index r, Index c) { return u[r] - shrink * z.chunk(r, c); });
  const Vector<E> weights = softmax(gain.log_density(gaps)).weights;
  const E crowding = row_squares<E>(weights)[0];
  const Matrix<E> residuals = a - gain(z);
  const Vector<E> lean = applied(residuals, weights), linear = gain(u);
  const Vector<E> between = row_sums(a, [&](Index r, Index c) {
    const Chunk<E> residual = residuals.chunk(r, c);
    return (1 - bandwidth) *
           (weights.part(c) * square(residual - lean[r]) + crowding * weight * square(residual));
  });
  return {
      tabulate_like(lean, [&](Index, Index c) { return linear.part(c) + shrink * lean.part(c); }),
      gain.posterior_variance(narrowed(residuals)) + between, crowding};
}

namespace detail {

// Average `values` with weights `exp(-‖query - key‖² / 2)`, leaving out key `i` for query `i`.
template <class E>
Matrix<E> kernel_average(const Matrix<E>& queries, const Matrix<E>& keys, const Matrix<E>& values) {
  using T = Scalar<E>;
  constexpr Index AT_ONCE = 4 * CHUNK_WIDTH<E>;  // queries, so that their weights stay in cache
  const Vector<E> norms = T(0.5) * column_squares(keys);
  Matrix<E> averages(values.rows, queries.columns);
  const Index pieces = (queries.columns + AT_ONCE - 1) / AT_ONCE;
  parallel_for(pieces, 4 * keys.columns * (keys.rows + 8), [&](Index piece) {
    const Index first = piece * AT_ONCE, count = std::min(AT_ONCE, queries.columns - first);
    const Matrix<E> weights = transposed_product(keys, queries.columns_from(first, count));
    for (Index own = first; own < std::min(first + count, keys.columns); ++own) {
      weights(own, own - first) = splat<E>(-INFINITE<T>);
    }
    const Vector<E> totals = tabulate<E>(1, count, [&](Index, Index c) {
      Chunk<E> most = splat<Chunk<E>>(-INFINITE<T>), total{};
      for (Index key = 0; key < weights.rows; ++key)
        most = at_least(most, weights.chunk(key, c) -= norms[key]);
      for (Index key = 0; key < weights.rows; ++key) {
        total += weights.chunk(key, c) = exponential(weights.chunk(key, c) - most);
      }
      return total;
    });
    const Matrix<E> sums = product(values, weights);
    assign(averages.columns_from(first, count),
           [&](Index r, Index c) { return sums.chunk(r, c) / totals.part(c); });
  });
  return averages;
}

}  // namespace detail

// `M(u)` at N + 1 points. Column `i` leaves kernel `i` out; the last uses all.
template <class E>
Matrix<E> leave_one_out_means(const Matrix<E>& a, const Matrix<E>& z, const Matrix<E>& u,
                              Scalar<E> bandwidth) {
  const Gain<E> gain(a, z, bandwidth / (a.columns - 1));
  const Scalar<E> shrink = std::sqrt(1 - bandwidth), lean = Scalar<E>(1) / (a.columns - 1);
  if (shrink == 0) return gain(u);
  const Matrix<E> residuals = a - gain(z);
  const Matrix<E> averages =
      detail::kernel_average(gain.whiten(u), shrink * gain.whiten(z), residuals);
  for (Index r = 0; r < a.rows; ++r) {
    for (Index i = 0; i < a.columns; ++i) averages(r, i) += lean * residuals(r, i);
  }
  return gain(u) + shrink * averages;
}

}  // namespace engsf
