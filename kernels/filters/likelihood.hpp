// The Gaussian approximation to an observation's likelihood. Mirrors _filters/likelihood.py.
#pragma once

#include "filters/base.hpp"

namespace engsf {

// With a radius, each observation is conditioned only on its nearest predecessors.
template <class T>
T gaussian_log_likelihood(const Prior<T>& prior) {
  const Matrix<T>& z = prior.predicted;
  if (!prior.localisation) return sample_gain(z.rows_from(0, 0), z).log_density(prior.innovation);
  const Matrix<T> conditional(z.rows, 2);  // each observation's mean and variance
  for_bundles(prior.localisation->predecessors, z.rows, z.columns, [&](const auto& bundle) {
    const auto own = bundle.variables(z), earlier = bundle.tapered(z);
    const auto gain = sample_gain(own, earlier);
    const auto variance = gain.posterior_variance(own - gain(earlier));
    bundle.scatter(transposed(stacked(gain(bundle.tapered(prior.innovation)), variance)),
                   conditional);
  });
  double sum = 0;
  for (Index r = 0; r < z.rows; ++r) {
    const T variance = 1 + conditional(r, 1);
    sum += square(prior.innovation[r] - conditional(r, 0)) / variance + std::log(variance);
  }
  return T(-0.5 * sum);
}

}  // namespace engsf
