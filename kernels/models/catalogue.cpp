#include "models/catalogue.hpp"

#include "models/kuramoto_sivashinsky.hpp"
#include "models/quasi_geostrophic.hpp"
#include "models/systems.hpp"

namespace engsf {

template <class T>
std::unique_ptr<Dynamics<T>> make_dynamics(const Spec& spec) {
  const std::string& name = spec.word("name");
  if (name == "Linear") return std::make_unique<Linear<T>>(spec);
  if (name == "KuramotoSivashinsky") return std::make_unique<KuramotoSivashinsky<T>>(spec);
  if (name == "QuasiGeostrophic") return std::make_unique<Ocean<T>>(spec);
  std::unique_ptr<Dynamics<T>> flow;
  const auto make = [&](auto system) {
    flow = std::make_unique<Flow<T, decltype(system)>>(system);
  };
  if (!with_system<T>(spec, make)) throw std::invalid_argument("no kernel for the model " + name);
  return flow;
}

template std::unique_ptr<Dynamics<float>> make_dynamics(const Spec&);
template std::unique_ptr<Dynamics<double>> make_dynamics(const Spec&);

}  // namespace engsf
