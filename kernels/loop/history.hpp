// Write a cycle's report, and its scores, into the series that Python asked for.
// Mirrors the report of _loop/analysis.py, and `Recorder` in _loop/history.py.
#pragma once

#include "loop/analysis.hpp"
#include "maths/scores.hpp"

namespace engsf {

template <class T>
class Recorder {
  // Each is `(batch, cycles, ...)`, or empty.
  struct Series {
    Array<T> mean, deviation, spread;

    Series(const Spec& spec, const std::string& prefix)
        : mean(spec.array<T>((prefix + "mean").c_str())),
          deviation(spec.array<T>((prefix + "std").c_str())),
          spread(spec.array<T>((prefix + "spread").c_str())) {}

    void write(Index run, Index cycle, const Moments<T>& estimate, Index first, Index dim) const {
      const T* variance = &estimate.variance[first];
      if (mean) std::copy_n(&estimate.mean[first], dim, mean.at(run, cycle));
      if (deviation)
        std::transform(variance, variance + dim, deviation.at(run, cycle),
                       [](T v) { return std::sqrt(v); });
      if (spread)
        *spread.at(run, cycle) = T(std::sqrt(std::accumulate(variance, variance + dim, 0.0) / dim));
    }
  };

 public:
  explicit Recorder(const Spec& spec)
      : analysed_(spec, ""),
        forecast_(spec, "forecast_"),
        lagged_(spec, "lagged_"),
        log_likelihood_(spec.array<T>("log_likelihood")),
        ess_(spec.array<T>("ess")),
        inflation_(spec.array<T>("inflation")),
        failed_members_(spec.array<T>("failed_members")),
        bandwidth_(spec.array<T>("bandwidth")),
        innovation_(spec.array<T>("innovation")),
        innovation_std_(spec.array<T>("innovation_std")),
        ensemble_(spec.array<T>("ensemble")),
        past_(spec.array<T>("past")),
        log_weights_(spec.array<T>("log_weights")),
        path_(spec.array<T>("path")),
        truth_(spec.array<T>("truth")),
        rmse_(spec.array<T>("rmse")),
        forecast_rmse_(spec.array<T>("forecast_rmse")),
        crps_(spec.array<T>("crps")),
        path_starts_(spec.array<int64_t>("path_starts")),
        ranks_(spec.array<int64_t>("rank_histogram")) {}

  void report(const Filter<T>& filter, const Outcome<T>& outcome, Index dim, Index run,
              Index cycle) const {
    const Matrix<T> ensemble = outcome.members.rows_from(0, dim);
    const Index lagged = outcome.members.rows - dim;
    analysed_.write(run, cycle, outcome.estimate, 0, dim);
    forecast_.write(run, cycle, outcome.forecast, 0, dim);
    lagged_.write(run, cycle, outcome.estimate, lagged, dim);
    *log_likelihood_.at(run, cycle) = outcome.log_likelihood;
    *ess_.at(run, cycle) = outcome.ess;
    *inflation_.at(run, cycle) = outcome.inflation.applied;
    *failed_members_.at(run, cycle) = 0;
    if (bandwidth_) *bandwidth_.at(run, cycle) = outcome.bandwidth.value();
    if (ensemble_) write_matrix(ensemble_.at(run, cycle), ensemble);
    if (past_) write_matrix(past_.at(run, cycle), outcome.members.rows_from(dim, dim));
    if (log_weights_) write_matrix<T>(log_weights_.at(run, cycle), outcome.log_weights);
    if (path_)
      std::copy_n(&outcome.estimate.mean[0], dim, path_.at(run, *path_starts_.at(cycle + 1) - 1));
    if (truth_) score(filter, outcome, ensemble, run, cycle);
  }

  // `y - h̄` and its predicted standard deviation, where `y` is not missing.
  void report_innovation(const Observation<T>& observation, const Matrix<T>& predicted,
                         const State<T>& state, const T* y, Index run, Index cycle) const {
    if (!innovation_) return;
    const Moments<T> residual =
        moments(observation.residuals(predicted, y), exponentials(state.log_weights));
    for (Index r = 0; r < predicted.rows; ++r) {
      if (std::isnan(y[r])) continue;
      innovation_.at(run, cycle)[r] = residual.mean[r];
      innovation_std_.at(run, cycle)[r] =
          std::sqrt(residual.variance[r] + observation.variance(r, cycle, run));
    }
  }

  // Notes the mean after each of the cycle's `steps` but the last, whose place the analysis takes.
  Track<T> track(const Each<State<T>>& states, Index cycle, Index steps) const {
    if (!path_) return {};
    return [this, &states, cycle, steps](const Run& run, Index step, const Matrix<T>& members) {
      if (step + 1 == steps) return;
      const Vector<T> mean = mean_of_survivors(members, exponentials(states[run].log_weights));
      write_matrix<T>(path_.at(run.number, *path_starts_.at(cycle) + step), mean);
    };
  }

 private:
  void score(const Filter<T>& filter, const Outcome<T>& outcome, const Matrix<T>& ensemble,
             Index run, Index cycle) const {
    const Index dim = ensemble.rows, size = ensemble.columns;
    const Vector<T> truth = read_matrix(truth_.at(run, cycle), 1, dim);
    const Scores<T> scores =
        filter.is_exact ? gaussian_scores(outcome.estimate, truth)
        : filter.leaves_weights
            ? weighted_scores(ensemble, exponentials(outcome.log_weights), truth)
            : equally_weighted_scores(ensemble, truth);
    *rmse_.at(run, cycle) = root_mean_square_error(outcome.estimate.mean, truth);
    *forecast_rmse_.at(run, cycle) = root_mean_square_error(outcome.forecast.mean, truth);
    *crps_.at(run, cycle) = T(std::accumulate(&scores.crps[0], &scores.crps[0] + dim, 0.0) / dim);
    for (Index r = 0; r < dim; ++r) {
      if (std::isfinite(scores.crps[r]))
        ++ranks_.at(run)[std::clamp(Index(scores.below[r] * (size + 1)), Index{0}, size)];
    }
  }

  Series analysed_, forecast_, lagged_;
  Array<T> log_likelihood_, ess_, inflation_, failed_members_, bandwidth_, innovation_,
      innovation_std_;
  Array<T> ensemble_, past_, log_weights_, path_, truth_, rmse_, forecast_rmse_, crps_;
  Array<int64_t> path_starts_, ranks_;
};

}  // namespace engsf
