// A truth's steps. Compiled without fused multiply-adds: chaos would turn one differently rounded
// bit into another truth, and runs could no longer be compared across paths or machines.
#include "loop/calls.hpp"
#include "models/catalogue.hpp"
#include "models/systems.hpp"

namespace engsf {

template <class T>
void simulate(const Spec& spec) {
  const Array<T> start = spec.array<T>("start"), lengths = spec.array<T>("step_lengths");
  const Array<T> noise = spec.array<T>("noise");  // (steps, batch, m)
  const Array<T> path = spec.array<T>("path");    // (batch, steps, m)
  const Array<T> lower = spec.array<T>("lower"), upper = spec.array<T>("upper");
  const Index steps = path.shape[1], dim = path.shape[2];
  const auto take_steps = [&](const auto& take_step) {
    parallel_for(path.shape[0], 30 * steps * dim, [&](Index run) {
      for (Index step = 0; step < steps; ++step) {
        T* x = path.at(run, step);
        take_step(Line<T>{step ? path.at(run, step - 1) : start.at(run), x, 1, dim},
                  *lengths.at(step), run);
        for (Index j = 0; noise && j < dim; ++j) x[j] += noise.at(step, run)[j];
        for (Index j = 0; lower && j < dim; ++j) {
          if (!std::isinf(x[j])) x[j] = at_most(at_least(x[j], lower.data[j]), upper.data[j]);
        }
      }
    });
  };
  const bool is_done = with_system<T>(spec.part("dynamics"), [&](const auto& system) {
    take_steps([&](const Line<T>& line, T length, Index run) {
      for (Index first = 0; first < dim; first += system.PIECE) {
        system.step(line, first, std::min(system.PIECE, dim - first), length, run);
      }
    });
  });
  if (is_done) return;
  // The others step it as an ensemble of one. Their transforms could not round as torch's do.
  const auto dynamics = make_dynamics<T>(spec.part("dynamics"));
  take_steps([&](const Line<T>& line, T length, Index run) {
    write_matrix(line.after, dynamics->step(read_matrix(line.before, dim, 1), length, run));
  });
}

template void simulate<float>(const Spec&);
template void simulate<double>(const Spec&);

}  // namespace engsf
