// Inflation that each run learns from its own innovations. Mirrors _filters/adaptive/inflation.py.
#pragma once

#include "filters/surprise.hpp"

namespace engsf {

template <class T>
struct Inflation {
  T learnt, applied;
};

// Compare the innovations with their predicted size.
template <class T>
Inflation<T> adapt_inflation(T learnt, const Prior<T>& prior, T limit) {
  constexpr double RATE = 0.005, ALARM = 3, SHRINKAGE = 2;
  const Vector<T> variance = variance_of_anomalies(prior.predicted, prior.weights);
  double score = 0, information = 0, strongest = 0;
  for (Index r = 0; r < variance.size(); ++r) {
    const T precision = 1 / (1 + variance[r]), signal = variance[r] * precision;
    score += signal * (square(prior.innovation[r]) * precision - 1);
    information += square(signal);
    strongest = at_least<double>(strongest, signal);
  }
  const double step = at_most(score / (information + SHRINKAGE), 2.0);
  learnt = at_most(at_least(T(learnt * std::exp(RATE * step)), T(1)), limit);

  if (prior.localisation) return {learnt, learnt};  // it rescues only the patches that are lost

  const double threshold = 2 * std::sqrt(ALARM * information) + 2 * ALARM * strongest;
  const double rescue = std::sqrt(1 + at_least(score - threshold, 0.0) / (information + SHRINKAGE));
  return {learnt, at_most(T(learnt * rescue), limit)};
}

constexpr double NEGLIGIBLE_LOSS = 1e-4, RESCUED_LOSS = 0.1;

// The logarithm of the variances `before` over those `after`; 0 where either is 0.
template <class E>
Vector<E> lost_variance(const Vector<E>& before, const Vector<E>& after, Index size) {
  const auto least = splat<Chunk<E>>(std::numeric_limits<Scalar<E>>::min());
  return tabulate<E>(1, size, [&](Index, Index c) {
    const Chunk<E> loss =
        logarithm(at_least(before.part(c), least)) - logarithm(at_least(after.part(c), least));
    return at_most(before.part(c), after.part(c)) > 0 ? loss : Chunk<E>{};
  });
}

// Factors that give each variable the share of `inflation` that it has earned.
template <class T>
Vector<T> inflation_where_informed(T inflation, const Prior<T>& prior, const Vector<T>& before,
                                   const Vector<T>& after, const std::optional<Misses<T>>& misses) {
  const Vector<T> variance = variance_of_anomalies(prior.predicted, prior.weights);
  const T sum =
      sum_along<T>(variance.size(), [&](Index c) { return logarithm(1 + variance.part(c)); });
  const Index count =
      std::count_if(variance.row(0), variance.row(0) + variance.size(), [](T v) { return v > 0; });
  const T typical = sum / T(std::max<Index>(count, 1)) + T(NEGLIGIBLE_LOSS),
          most = std::log(inflation);
  Vector<T> factors = lost_variance(before, after, prior.dim);
  for (Index r = 0; r < prior.dim; ++r) {
    const T share = std::clamp(factors[r] / typical, T(-1), T(1));
    const T rescue =
        misses ? misses->rescue(r) * std::clamp(factors[r] / T(RESCUED_LOSS), T(-1), T(1)) : 0;
    factors[r] = std::exp(most * share + rescue / 2);
  }
  return factors;
}

// Factors under which a variable that nothing informs keeps its variance.
template <class T>
Vector<T> inflation_by_variable(T inflation, const Vector<T>& before, const Vector<T>& after,
                                T freedom, Index members) {
  freedom = at_least(freedom, T(1e-4));
  const double chance = (freedom + 3 * std::sqrt(2 * freedom * at_most(freedom, T(1)))) / members;
  const double most = 2 * std::log(inflation), chance_fourth = square(square(chance));
  Vector<T> factors(before.size());
  for (Index r = 0; r < factors.size(); ++r) {
    const double loss = before[r] > 0 && after[r] > 0 ? std::log(double(before[r]) / after[r]) : 0;
    const double share = chance_fourth / (chance_fourth + square(square(loss)));
    const double given_back = at_most(at_least(loss, 0.0), most);
    factors[r] = std::exp(T(given_back + share * (loss - given_back)) / 2);
  }
  return factors;
}

// Fill in the `factors` of a smoother's past, after those of the present's `dim` variables. An
// earlier value gets back the same share of its loss as the present one. Mirrors _filters/past.py.
template <class T>
void inflate_past(const Vector<T>& factors, Index dim, T inflation, const Vector<T>& before,
                  const Vector<T>& after) {
  const auto loss = [&](Index r) {
    return T(NEGLIGIBLE_LOSS) +
           (before[r] > 0 && after[r] > 0 ? std::abs(std::log(before[r] / after[r])) : 0);
  };
  for (Index r = dim; r < factors.size(); ++r) {
    const T own = factors[r % dim], most = r < 2 * dim ? at_least(own / inflation, T(1)) : own;
    factors[r] = most == 1 ? 1 : std::pow(most, at_most(loss(r) / loss(r % dim), T(1)));
  }
}

}  // namespace engsf
