// The built-in models, by the names of their Python classes.
#pragma once

#include <memory>

#include "models/dynamics.hpp"

namespace engsf {

template <class T>
std::unique_ptr<Dynamics<T>> make_dynamics(const Spec& spec);

}  // namespace engsf
