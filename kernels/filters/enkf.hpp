// The stochastic ensemble Kalman filter. Mirrors _filters/enkf.py.
#pragma once

#include "filters/base.hpp"

namespace engsf {

// Centred standard normals, one for each observation and member.
template <class T>
Matrix<T> observation_noise(const Prior<T>& prior) {
  return centred(normal<T>(prior.keys.noise, prior.predicted.rows, prior.members()));
}

template <class E>
Matrix<E> perturbed_update(const Gain<E>& gain, const Matrix<E>& a, const Matrix<E>& z,
                           const Vector<E>& innovation, const Matrix<E>& noise) {
  return a + gain(tabulate_like(z, [&](Index r, Index c) {
           return innovation[r] - z.chunk(r, c) - noise.chunk(r, c);
         }));
}

template <class T>
class EnKF : public Filter<T> {
 public:
  using Filter<T>::Filter;

  Posterior<T> update(const Prior<T>& prior) const override {
    const Matrix<T> noise = observation_noise(prior);
    if (prior.localisation) {
      const auto local = [](const auto& a, const auto& z, const auto&... rest) {
        return perturbed_update(sample_gain(a, z), a, z, rest...);
      };
      return {prior.map_domains(local, noise)};
    }
    const Gain<T> gain = sample_gain(prior.anomalies, prior.predicted);
    return {perturbed_update(gain, prior.anomalies, prior.predicted, prior.innovation, noise),
            gain.log_density(prior.innovation)};
  }
};

}  // namespace engsf
