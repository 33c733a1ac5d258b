// What a filter is given, what it returns, and what it may override. Mirrors _filters/base.py.
#pragma once

#include <optional>

#include "maths/gain.hpp"
#include "maths/locality.hpp"
#include "models/stepping.hpp"

namespace engsf {

// One run's part of Python's `State`.
template <class T>
struct State {
  Matrix<T> ensemble, past;
  Vector<T> log_weights, weights;
  T inflation = 1, radius = 0;
  Vector<T> surprise{};
  Matrix<T> held{};
  std::vector<Interval<T>> held_intervals{};  // the latest first
};

struct Keys {
  Key noise, resampling, mixing, passes;
};

// One cycle's observations, with what is needed to use them.
template <class T>
struct Evidence {
  const StateSpaceModel<T>& model;
  const Array<T>& series;         // (batch or 1, cycles, n)
  const Array<int64_t>& streams;  // each run's key for its analyses
  Index cycle;                    // among those of this call
  Index number;                   // among all of the run
  const Locality<T>& locality;

  const T* y(const Run& run) const { return series.at(run.number, cycle); }

  Misfit<T> misfit(const Run& run, const Matrix<T>& predicted, const State<T>& state,
                   const Vector<T>* outlier_std = nullptr) const {
    return model.observation.misfit(predicted, y(run), cycle, run.number, state.weights,
                                    outlier_std);
  }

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
  const Evidence<T>& evidence;
  Index dim, run;
  Keys keys;
  const Localisation<T>* localisation;
  const Vector<T>&log_weights, &weights;
  Vector<T> mean, innovation;
  Matrix<T> anomalies, predicted;
  std::optional<Density<T>> density;

  // For `members` (M × N), and the likelihood raised to the power `share`. It takes over the
  // `misfit`'s matrices.
  Prior(const Matrix<T>& members, Misfit<T>& misfit, const State<T>& state,
        const Evidence<T>& evidence, const Run& run, T share = 1)
      : evidence(evidence),
        dim(state.ensemble.rows),
        run(run.number),
        keys(evidence.keys(run)),
        localisation(evidence.locality.at(evidence.cycle, state.radius)),
        log_weights(state.log_weights),
        weights(state.weights),
        mean(weighted_mean(members, weights)),
        innovation(std::sqrt(share) * weighted_mean(misfit.whitened, weights)),
        anomalies(offsets_from(mean, members)),
        predicted(std::move(misfit.whitened)),
        density(std::move(misfit.density)) {
    require_sound(members);
    const T scale = std::sqrt(share);
    assign(predicted,
           [&, scale](Index r, Index c) { return innovation[r] - scale * predicted.chunk(r, c); });
    if (density && share != 1) density->logs = share * density->logs;
  }

  Index members() const { return anomalies.columns; }

  // This forecast with other members, and another Gaussian observation.
  Prior with(Matrix<T> a, Matrix<T> z, Vector<T> d) const {
    return {*this, std::move(a), std::move(z), std::move(d)};
  }
  Prior unobserved(Matrix<T> a) const {
    return with(std::move(a), filled<T>(predicted.rows, members(), 0),
                filled<T>(1, predicted.rows, 0));
  }

  // As `density->logs`, for other states `x`.
  Matrix<T> log_density(Matrix<T> x) const {
    const StateSpaceModel<T>& model = evidence.model;
    model.clip(x);
    return model.observation.log_density(x, evidence.series.at(run, evidence.cycle), evidence.cycle,
                                         run);
  }

  // `Localisation::map` on this prior; without a radius there is one domain.
  template <class Update, class... Shared>
  Matrix<T> map_domains(const Update& update, const Shared&... shared) const {
    if (!localisation) return update(anomalies, predicted, innovation, shared...);
    return localisation->map(dim, update, anomalies, predicted, innovation, shared...);
  }

 private:
  Prior(const Prior& other, Matrix<T> a, Matrix<T> z, Vector<T> d)
      : evidence(other.evidence),
        dim(other.dim),
        run(other.run),
        keys(other.keys),
        localisation(other.localisation),
        log_weights(other.log_weights),
        weights(other.weights),
        mean(other.mean.view()),
        innovation(std::move(d)),
        anomalies(std::move(a)),
        predicted(std::move(z)) {}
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
        reach(spec.number("reach")),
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
  const double reach;  // 0 for None
  const bool leaves_weights;
};

}  // namespace engsf
