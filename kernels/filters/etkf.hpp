// The ETKF and its local form. Mirrors _filters/etkf.py.
#pragma once

#include "filters/base.hpp"

namespace engsf {

// The ETKF's posterior members, as offsets from the prior's mean.
template <class E>
Matrix<E> transform(const Matrix<E>& a, const Matrix<E>& z, const Vector<E>& innovation) {
  const Gain<E> gain = sample_gain(a, z);
  return shifted(gain(innovation), gain.symmetric_anomalies());
}

template <class T>
class ETKF : public Filter<T> {
 public:
  explicit ETKF(const Spec& spec) : Filter<T>(spec) {
    if (spec.flag("rotate")) rotation_.emplace(spec.whole("members"));
  }

  Posterior<T> update(const Prior<T>& prior) const override {
    Matrix<T> members =
        prior.map_domains([](const auto&... local) { return engsf::transform(local...); });
    return {rotation_ ? (*rotation_)(members, prior.keys.mixing) : std::move(members)};
  }

 private:
  std::optional<Rotation<T>> rotation_;
};

}  // namespace engsf
