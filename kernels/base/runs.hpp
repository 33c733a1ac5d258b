// The runs that go through a cycle together: one, unless a user's function needs the whole batch.
#pragma once

#include <vector>

#include "base/threads.hpp"

namespace engsf {

// Thrown on a case that only torch handles, such as a failed member or an ill-conditioned gain.
// The run stops before that cycle, and Python takes it through.
struct NeedsTorch {};

struct Run {
  Index number;  // in the batch
  Index slot;    // among the runs that go together
  bool needs_torch = false;
};

// One `X` for each run.
template <class X>
struct Each {
  std::vector<X> values;

  X& operator[](const Run& run) { return values[run.slot]; }
  const X& operator[](const Run& run) const { return values[run.slot]; }
};

struct Runs {
  std::vector<Run> all;
  Index cost;  // of one pass over a run's ensemble

  // `body(run)` for each run that is still going.
  template <class Body>
  void each(const Body& body) {
    parallel_for(all.size(), cost, [&](Index slot) {
      Run& run = all[slot];
      if (run.needs_torch) return;
      try {
        body(std::as_const(run));
      } catch (const NeedsTorch&) {
        run.needs_torch = true;
      }
    });
  }

  template <class Body>
  auto map(const Body& body) {
    Each<decltype(body(all[0]))> results;
    results.values.resize(all.size());
    each([&](const Run& run) { results[run] = body(run); });
    return results;
  }
};

}  // namespace engsf
