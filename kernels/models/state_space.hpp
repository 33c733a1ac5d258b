// Dynamics, observation and bounds, held together. Mirrors _models/state_space.py.
#pragma once

#include "models/catalogue.hpp"
#include "models/observation.hpp"

namespace engsf {

template <class T>
struct StateSpaceModel {
  UsersFunction<T> users_step;
  std::unique_ptr<Dynamics<T>> dynamics;  // unless it is the user's
  ModelNoise<T> noise;
  Observation<T> observation;
  Array<T> lower, upper;

  explicit StateSpaceModel(const Spec& spec)
      : users_step(spec.part("dynamics")),
        dynamics(users_step ? nullptr : make_dynamics<T>(spec.part("dynamics"))),
        noise(spec.part("noise")),
        observation(spec.part("observation")),
        lower(spec.array<T>("lower")),
        upper(spec.array<T>("upper")) {}

  bool is_bounded() const { return bool(lower); }
  bool calls_python() const { return users_step || observation.is_users(); }

  // Bring one or more copies of the state within the bounds, in place.
  void clip(const Matrix<T>& x) const {
    for (Index first = 0; is_bounded() && first < x.rows; first += lower.shape[0]) {
      assign(x.rows_from(first, lower.shape[0]), [&](Index r, Index c) {
        const Vec<T> value = x.chunk(first + r, c);
        const Vec<T> within =
            at_most(at_least(value, splat<Vec<T>>(lower.data[r])), splat<Vec<T>>(upper.data[r]));
        return absolute(value) == INFINITE<T> ? value : within;  // a bound must not hide a blow-up
      });
    }
  }
};

}  // namespace engsf
