// How far the observations near each variable miss their forecast. Mirrors
// _filters/adaptive/surprise.py.
#pragma once

#include "filters/base.hpp"

namespace engsf {

// Sums over the observations near each variable, weighted by the taper squared.
template <class T>
class Misses {
 public:
  // Empty without a radius.
  static std::optional<Misses> of(const Prior<T>& prior, const T* y) {
    return prior.localisation ? std::optional<Misses>(Misses(prior, y)) : std::nullopt;
  }

  // The next `State::surprise`.
  Vector<T> remembered(const Vector<T>& surprise) const {
    constexpr T MEMORY = 20;
    return tabulate_like(surprise, [&](Index, Index c) {
      const Vec<T> expected = expected_.part(c), old = surprise.part(c);
      return old +
             (total_.part(c) - expected * old) / (MEMORY * at_least(expected, splat<Vec<T>>(T(1))));
    });
  }

  // What to add to the logarithm of a variable's variance, for an excess beyond one sd.
  T rescue(Index r) const {
    constexpr T RESCUE = T(0.35), MOST_RESCUE = T(0.8);
    const T excess = total_[r] - expected_[r] - std::sqrt(2 * expected_[r]);
    return std::clamp(RESCUE * excess / at_least(expected_[r], T(1)), T(0), MOST_RESCUE);
  }

 private:
  Misses(const Prior<T>& prior, const T* y) : total_(prior.dim), expected_(prior.dim) {
    constexpr T LARGEST_MISS = 16;
    const Vector<T> variance = variance_of_anomalies(prior.predicted, prior.weights);
    const Vector<T> misses = tabulate_like(variance, [&](Index, Index c) {
      return at_most(square(prior.innovation.part(c)) / (1 + variance.part(c)),
                     splat<Vec<T>>(LARGEST_MISS));
    });
    for (const Domains<T>& domains : prior.localisation->groups) {
      parallel_for(domains.count(), domains.indices.shape[1], [&](Index d) {
        T total = 0, expected = 0;
        for (Index k = 0; k < domains.indices.shape[1]; ++k) {
          const Index own = domains.indices.at(d)[k];
          const T weight = std::isnan(y[own]) ? 0 : square(domains.taper.at(d)[k]);
          total += weight * misses[own];
          expected += weight;
        }
        for (Index slot = 0; slot < domains.variables.shape[1]; ++slot) {
          total_[domains.variables.at(d)[slot]] = total;
          expected_[domains.variables.at(d)[slot]] = expected;
        }
      });
    }
  }

  Vector<T> total_, expected_;
};

}  // namespace engsf
