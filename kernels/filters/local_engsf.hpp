// The Gaussian sum filter for high dimensions. Mirrors _filters/local_engsf.py.
#pragma once

#include "filters/bandwidth.hpp"
#include "filters/enkf.hpp"
#include "filters/stand_in.hpp"
#include "maths/conditional_mean.hpp"

namespace engsf {

// Keep each member's residual from the mean at its own simulated observation.
template <class E>
Matrix<E> move_each(Scalar<E> bandwidth, const Matrix<E>& a, const Matrix<E>& z,
                    const Vector<E>& innovation, const Matrix<E>& noise) {
  const Index size = a.columns;
  const Matrix<E> points(z.rows, size + 1);
  for (Index r = 0; r < z.rows; ++r) points.chunk(r, points.chunks() - 1) = Chunk<E>{};
  assign(points.columns_from(0, size),
         [&](Index r, Index c) { return z.chunk(r, c) + noise.chunk(r, c); });
  for (Index r = 0; r < z.rows; ++r) points(r, size) = innovation[r];
  const Matrix<E> means = leave_one_out_means(a, z, points, bandwidth);
  const Vector<E> mean(a.rows);
  for (Index r = 0; r < a.rows; ++r) mean[r] = means(r, size);
  return shifted(mean, centred(a - means.columns_from(0, size)));
}

// The triangular root is the cheaper one, but exists only in observation space.
template <class E>
Matrix<E> root_of(const Gain<E>& gain, const Matrix<E>& z) {
  return z.rows <= z.columns ? gain.serial_anomalies() : gain.symmetric_anomalies();
}

// Put the square root filter's anomalies around the mixture's mean.
template <class E>
Matrix<E> move_mean(Scalar<E> bandwidth, const Matrix<E>& a, const Matrix<E>& z,
                    const Vector<E>& innovation) {
  const Gain<E> gain = sample_gain(a, z);
  return shifted(bandwidth == 1 ? gain(innovation) : conditional_mean(a, z, innovation, bandwidth),
                 root_of(gain, z));
}

// Give the square root filter's anomalies the mixture's variances, and nearly its mean.
template <class E>
Matrix<E> move_moments(Scalar<E> least, bool scales, const Matrix<E>& a, const Matrix<E>& z,
                       const Vector<E>& innovation) {
  using T = Scalar<E>;
  const Gain<E> gain = sample_gain(a, z);
  const Matrix<E> root = root_of(gain, z);
  const Vector<E> linear = gain(innovation);
  if (least == 1) return shifted(linear, root);
  const E freedom = gain.degrees_of_freedom();
  const E bandwidth = at_least(freedom / (freedom + 2 * std::log(T(a.columns))), splat<E>(least));
  const ConditionalMoments<E> mixture = conditional_moments(a, z, innovation, bandwidth);
  const Vector<E> mean = tabulate_like(linear, [&](Index, Index c) {
    return linear.part(c) + (mixture.mean.part(c) - linear.part(c)) / (1 + mixture.crowding);
  });
  if (!scales) return shifted(mean, root);
  const Vector<E> own = T(1) / T(a.columns - 1) * row_squares(root);
  const Vector<E> scale = tabulate_like(own, [&](Index, Index c) {
    return own.part(c) > 0 ? square_root(mixture.variance.part(c) / own.part(c)) : Chunk<E>{};
  });
  return shifted(mean, rows_scaled(scale, root));
}

template <class T>
class LocalEnGSF : public Filter<T> {
 public:
  explicit LocalEnGSF(const Spec& spec) : Filter<T>(spec), bandwidth_(spec) {
    if (!spec.flag("perturbs")) rotation_.emplace(spec.whole("members"));
  }

  Posterior<T> update(const Prior<T>& prior) const override {
    const T bandwidth = bandwidth_of(prior);
    Posterior<T> posterior{moved(prior, bandwidth)};
    if (rotation_) posterior.members = (*rotation_)(posterior.members, prior.keys.mixing);
    posterior.bandwidth = bandwidth;
    return posterior;
  }

 protected:
  T bandwidth_of(const Prior<T>& prior) const {
    return bandwidth_.is_adaptive() ? square(bandwidth_(prior)) : bandwidth_(prior);
  }

  // The posterior members, before any rotation.
  Matrix<T> moved(const Prior<T>& prior, T bandwidth, bool scales = true) const {
    if (prior.density) return moved(gaussian_stand_in(prior), bandwidth, scales);
    if (bandwidth_.is_adaptive())
      return prior.map_domains(
          [=](const auto&... local) { return move_moments(bandwidth, scales, local...); });
    if (rotation_)
      return prior.map_domains(
          [=](const auto&... local) { return move_mean(bandwidth, local...); });
    return prior.map_domains([=](const auto&... local) { return move_each(bandwidth, local...); },
                             observation_noise(prior));
  }

  Bandwidth<T> bandwidth_;
  std::optional<Rotation<T>> rotation_;  // in the square root form
};

}  // namespace engsf
