// What a filter is given, what it returns, and what it may override. Mirrors _filters/base.py.
#pragma once

#include <optional>

#include "maths/gain.hpp"
#include "maths/localisation.hpp"
#include "models/stepping.hpp"

namespace engsf {

// One run's part of Python's `State`.
template <class T>
struct State {
  Matrix<T> ensemble, past;
  Vector<T> log_weights;
  T inflation = 1;
  Matrix<T> held{};
  std::vector<Interval<T>> held_intervals{};  // the latest first
};

struct Keys {
  Key noise, resampling, mixing, passes;
};

// One cycle's observations, with what is needed to use them.
template <class T>
struct Evidence {
  const Array<T>& series;         // (batch or 1, cycles, n)
  const Array<int64_t>& streams;  // each run's key for its analyses
  Index cycle;                    // among those of this call
  Index number;                   // among all of the run
  const Localisation<T>* localisation;

  const T* y(const Run& run) const { return series.at(run.number, cycle); }

  Keys keys(const Run& run) const {
    const Key stream = *streams.at(run.number);
    return {split(stream, 4 * number), split(stream, 4 * number + 1), split(stream, 4 * number + 2),
            split(stream, 4 * number + 3)};
  }
};

template <class T>
struct Forecasts {
  Each<Matrix<T>> ensemble, past;
  std::optional<Each<Matrix<T>>> first{};  // the forecast that had not seen `y`, if there are more
  T share = 1;                             // of the likelihood, that is left for the analysis
  std::optional<Each<Matrix<T>>> held{};   // for a filter with a window, the next `State::held`
};

// A forecast in the form that updates work on: centred, with observation noise `I`.
template <class T>
struct Prior {
  Index dim, run;
  Keys keys;
  const Localisation<T>* localisation;
  const Vector<T>& log_weights;
  Vector<T> weights, mean, innovation;
  Matrix<T> anomalies, predicted;

  // For `members` (M × N), and the likelihood raised to the power `share`.
  Prior(const Matrix<T>& members, Matrix<T> whitened, const State<T>& state,
        const Evidence<T>& evidence, const Run& run, T share = 1)
      : dim(state.ensemble.rows),
        run(run.number),
        keys(evidence.keys(run)),
        localisation(evidence.localisation),
        log_weights(state.log_weights),
        weights(exponentials(log_weights)),
        mean(weighted_mean(members, weights)),
        innovation(std::sqrt(share) * weighted_mean(whitened, weights)),
        anomalies(offsets_from(mean, members)),
        predicted(std::move(whitened)) {
    require_sound(members);
    const T scale = std::sqrt(share);
    assign(predicted,
           [&, scale](Index r, Index c) { return innovation[r] - scale * predicted.chunk(r, c); });
  }

  Index members() const { return anomalies.columns; }

  // `Localisation::map` on this prior; without a radius there is one domain.
  template <class Update, class... Shared>
  Matrix<T> map_domains(const Update& update, const Shared&... shared) const {
    if (!localisation) return update(anomalies, predicted, innovation, shared...);
    return localisation->map(dim, update, anomalies, predicted, innovation, shared...);
  }
};

// What an update returns. States are offsets from the prior's mean.
template <class T>
struct Posterior {
  Matrix<T> members;
  std::optional<T> log_likelihood{};
  std::optional<Vector<T>> log_weights{};
  std::optional<Moments<T>> moments{};
  std::optional<T> ess{}, bandwidth{}, freedom{};
};

template <class T>
class Filter {
 public:
  explicit Filter(const Spec& spec)
      : inflation(spec.array<T>("inflation")),
        most_inflation(T(spec.number("most_inflation"))),
        is_exact(spec.flag("is_exact")),
        leaves_weights(spec.flag("leaves_weights")) {}
  virtual ~Filter() = default;

  // Condition `prior` on its innovation. Inflation and bounds are applied afterwards.
  virtual Posterior<T> update(const Prior<T>& prior) const = 0;

  virtual Forecasts<T> forecast(Runs& runs, const Each<State<T>>& states,
                                const Interval<T>& interval, const Evidence<T>&,
                                const Track<T>& track) const {
    const auto ensembles = runs.map([&](const Run& run) { return states[run].ensemble.view(); });
    return {interval.advance(runs, ensembles, track),
            runs.map([&](const Run& run) { return states[run].past.view(); })};
  }

  const Array<T> inflation;  // for each run; empty if it adapts
  const T most_inflation;
  const bool is_exact, leaves_weights;
};

}  // namespace engsf
