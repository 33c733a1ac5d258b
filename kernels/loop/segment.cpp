// The time loop. It is compiled once for each `ENGSF_SCALAR`.
#include "loop/ahead.hpp"
#include "loop/calls.hpp"
#include "loop/cycle.hpp"

namespace engsf {
namespace {

// Python's `State`, and how far each run has come.
template <class T>
struct Stored {
  Array<T> ensemble, past, log_weights, inflation, radius, surprise, held;
  Array<int64_t> held_rows, reached, needs_torch;

  Stored(const Spec& spec, const Spec& window)
      : ensemble(spec.array<T>("ensemble")),
        past(spec.array<T>("past")),
        log_weights(spec.array<T>("log_weights")),
        inflation(spec.array<T>("inflation")),
        radius(spec.array<T>("radius")),
        surprise(spec.array<T>("surprise")),
        held(window.array<T>("values")),
        held_rows(window.array<int64_t>("widths")),
        reached(spec.array<int64_t>("reached")),
        needs_torch(spec.array<int64_t>("needs_torch")) {}

  State<T> read(Index run) const {
    const Index members = ensemble.shape[2];
    const Vector<T> logs = read_matrix(log_weights.at(run), 1, members);
    return {read_matrix(ensemble.at(run), ensemble.shape[1], members),
            read_matrix(past.at(run), past.shape[1], members),
            copy(logs),
            exponentials(logs),
            *inflation.at(run),
            radius ? *radius.at(run) : 0,
            surprise ? Vector<T>(read_matrix(surprise.at(run), 1, surprise.shape[1])) : Vector<T>{},
            read_matrix(held.at(run), *held_rows.at(*reached.at(run)), members)};
  }

  void write(Index run, const State<T>& state) const {
    write_matrix(ensemble.at(run), state.ensemble);
    write_matrix(past.at(run), state.past);
    write_matrix<T>(log_weights.at(run), state.log_weights);
    write_matrix(held.at(run), state.held);
    *inflation.at(run) = state.inflation;
    if (radius) *radius.at(run) = state.radius;
    if (surprise) write_matrix<T>(surprise.at(run), state.surprise);
  }
};

// Take `runs`, which have all reached the same cycle, through one or more cycles.
template <class T>
void run_together(const Cycle<T>& cycle, const Stored<T>& stored, Runs runs, Index last,
                  Team::Clock::time_point deadline) {
  Each<State<T>> states = runs.map([&](const Run& run) { return stored.read(run.number); });
  Index index = *stored.reached.at(runs.all[0].number);
  const auto is_stuck = [&](const Run& run) {
    return run.needs_torch || !cycle.locality.is_ready(index, states[run].radius);
  };
  const auto write_back = [&] {
    for (const Run& run : runs.all) {
      stored.write(run.number, states[run]);
      *stored.reached.at(run.number) = index - run.needs_torch;
      *stored.needs_torch.at(run.number) = run.needs_torch;
    }
  };
  do {
    if (cycle.model.calls_python()) write_back();  // so that an exception costs only its own cycle
    heed_interrupts();
    cycle(runs, states, index++);
  } while (index < last && std::none_of(runs.all.begin(), runs.all.end(), is_stuck) &&
           Team::Clock::now() < deadline);
  write_back();
}

}  // namespace

template <class T>
void run_cycles(const Spec& spec) {
  const Cycle<T> cycle(spec);
  const Stored<T> stored(spec.part("state"), spec.part("held"));
  const Index last = spec.whole("cycles"),
              cost = stored.ensemble.shape[1] * chunks_in<T>(stored.ensemble.shape[2]);
  std::vector<Run> waiting;
  for (Index run = 0; run < stored.ensemble.shape[0]; ++run) {
    if (*stored.reached.at(run) < last && !*stored.needs_torch.at(run))
      waiting.push_back({run, Index(waiting.size())});
  }
  if (waiting.empty()) return;
  constexpr auto NEVER = Team::Clock::time_point::max();
  if (cycle.model.calls_python())
    return run_together(cycle, stored, {waiting, 32 * (cost + 32)}, last, NEVER);
  // A run stays on one core, and in its cache. A few large runs share the cores one after another.
  const bool is_shared_within = Index(waiting.size()) < free_threads() && cost > 1 << 13;
  // Back in Python this often, Ctrl-C is answered even while the calling thread waits for others.
  const auto deadline =
      is_shared_within ? NEVER : Team::Clock::now() + std::chrono::milliseconds(400);
  parallel_for(waiting.size(), is_shared_within ? 0 : 1 << 20, [&](Index slot) {
    if (slot > 0 && Team::Clock::now() > deadline) return;
    run_together(cycle, stored, {{{waiting[slot].number, 0}}, cost}, last, deadline);
  });
}

template void run_cycles<ENGSF_SCALAR>(const Spec&);
template void forecast_ahead<ENGSF_SCALAR>(const Spec&);

}  // namespace engsf
