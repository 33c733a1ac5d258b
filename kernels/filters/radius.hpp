// A radius that each run finds from its own ensemble. Mirrors _filters/adaptive/radius.py.
#pragma once

#include "filters/bandwidth.hpp"

namespace engsf {
namespace detail {

// How much wider the best taper is than the best one for independent members.
template <class T>
double allowance(const Prior<T>& prior, const Vector<T>& surprise, double reach) {
  constexpr double CALM = 2.25, MOST_CAUTION = 0.4;
  const Vector<T> variance = variance_of_anomalies(prior.predicted, prior.weights);
  double sum = 1e-30, squares = 0;
  for (Index r = 0; r < variance.size(); ++r) {
    const double signal = variance[r] / (1 + variance[r]);
    sum += signal;
    squares += square(signal);
  }
  const double memory = 0.18 + 0.8 * std::exp(-square(squares / sum / 0.1));
  if (reach) return 0.85 * reach * std::exp(memory);
  const double caution = std::clamp(square(CALM / largest(surprise)), MOST_CAUTION, 1.0);
  return 0.85 * caution * std::exp(square(square(adaptive_bandwidth(prior, T(0)))) * memory);
}

// Each variable's mean square error when each member is estimated by the others' gain.
template <class E>
Vector<E> left_out_errors(const Matrix<E>& a, const Matrix<E>& untapered, const Vector<E>& taper) {
  using T = Scalar<E>;
  const T members = T(a.columns), weight = 1 / (members - 2), scale = members / (members - 1);
  const Matrix<E> z = rows_scaled(square_roots(taper), untapered);
  const auto fit = Gain<E>(a, z, weight).fit();
  const Matrix<E> gain = weight * product(a, transposed(fit.solved));
  const Matrix<E> pull = weight * scale * fit.solved, tapered = rows_scaled(taper, pull);
  const Vector<E> own =
      column_sums(pull, [&](Index r, Index c) { return pull.chunk(r, c) * tapered.chunk(r, c); });
  const Matrix<E> shared = product(gain, tapered);
  const auto by_member = [&](Index r, Index c) {
    const Chunk<E> error = fit.residuals.chunk(r, c) / fit.freedom.part(c);
    return error * (error * (scale + own.part(c)) - 2 * shared.chunk(r, c));
  };
  return 1 / members * row_sums(a, by_member) +
         row_sums(gain, [&](Index r, Index c) { return taper.part(c) * square(gain.chunk(r, c)); });
}

// For each of a bundle's variables, how much it would gain by a wider taper.
template <class E, class T>
Matrix<E> votes(const Bundle<E>& bundle, const Matrix<T>& anomalies, const Matrix<T>& predicted,
                T power) {
  constexpr T TRIAL = 1.5, DAMPING = 3, LEAST_VOTE = T(0.1);
  const Matrix<E> a = bundle.variables(anomalies), z = bundle.observations(predicted);
  const T damping = 1 / (1 + DAMPING / T(a.columns - 2));
  const Vector<E> narrow = left_out_errors<E>(a, z, damping * bundle.taper(power * TRIAL));
  const Vector<E> wide = left_out_errors<E>(a, z, damping * bundle.taper(power / TRIAL));
  const Vector<E> before = T(1) / T(a.columns - 1) * row_squares(a);
  return transposed(tabulate_like(narrow, [&](Index, Index c) {
    const Chunk<E> both = narrow.part(c) + wide.part(c), none{};
    const Chunk<E> weight = LEAST_VOTE + at_least(1 - both / (2 * before.part(c)), none);
    return both > 0 ? weight * (narrow.part(c) - wide.part(c)) / both : none;
  }));
}

}  // namespace detail

// The state's radius, a step toward the better of a narrower and a wider taper.
template <class T>
T adapt_radius(const State<T>& state, const Prior<T>& prior, const Search<T>& search,
               double reach) {
  constexpr double INDIFFERENCE = 1e-5;
  const Domains<T>& sample = prior.localisation->sample;
  const T power = T(std::pow(detail::allowance(prior, state.surprise, reach), 2 / search.axes));
  const Matrix<T> a = prior.anomalies.rows_from(0, prior.dim), votes(prior.dim, 1);
  for_bundles(sample, prior.dim, a.columns, [&](const auto& bundle) {
    bundle.scatter(detail::votes(bundle, a, prior.predicted, power), votes);
  });
  const Index count = sample.count() * sample.variables.shape[1];
  double sum = INDIFFERENCE * count, size = sum;
  for (Index i = 0; i < count; ++i) {
    sum += votes(sample.variables.data[i], 0);
    size += std::abs(votes(sample.variables.data[i], 0));
  }
  if (!std::isfinite(size)) throw NeedsTorch{};
  return std::clamp(state.radius * T(std::exp(search.step * sum / size)), search.least,
                    search.most);
}

}  // namespace engsf
