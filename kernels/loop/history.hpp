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

    Series(const Spec& spec, const std::string& prefix, bool has_spread = true)
        : mean(spec.array<T>((prefix + "mean").c_str())),
          deviation(spec.array<T>((prefix + "std").c_str())),
          spread(has_spread ? spec.array<T>((prefix + "spread").c_str()) : Array<T>{}) {}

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
        lagged_(spec, "lagged_", false),
        log_likelihood_(spec.array<T>("log_likelihood")),
        ess_(spec.array<T>("ess")),
        inflation_(spec.array<T>("inflation")),
        failed_members_(spec.array<T>("failed_members")),
        bandwidth_(spec.array<T>("bandwidth")),
        radius_(spec.array<T>("radius")),
        innovation_(spec.array<T>("innovation")),
        innovation_std_(spec.array<T>("innovation_std")),
        outliers_(spec.array<T>("outliers")),
        largest_miss_(spec.array<T>("largest_miss")),
        missed_component_(spec.array<T>("missed_component")),
        ensemble_(spec.array<T>("ensemble")),
        forecast_ensemble_(spec.array<T>("forecast_ensemble")),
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

  // `y - h̄` and its predicted standard deviation where `y` is not missing, and what stands out.
  void report_misfit(const Misfit<T>& misfit, const T* y, Index run, Index cycle) const {
    const Vector<T>& innovation = misfit.innovation.mean;
    const Vector<T> deviation = tabulate_like(innovation, [&](Index, Index c) {
      return square_root(misfit.innovation.variance.part(c) + misfit.variance.part(c));
    });
    for (Index r = 0; innovation_ && r < innovation.size(); ++r) {
      if (std::isnan(y[r])) continue;
      innovation_.at(run, cycle)[r] = innovation[r];
      innovation_std_.at(run, cycle)[r] = deviation[r];
    }
    if (outliers_) {
      const T* widened = misfit.outlier_std.row(0);
      *outliers_.at(run, cycle) =
          T(std::count_if(widened, widened + misfit.outlier_std.size(), [](T x) { return x > 0; }));
    }
    if (!largest_miss_) return;
    const Vector<T> misses = tabulate_like(innovation, [&](Index, Index c) {
      return absolute(innovation.part(c)) / deviation.part(c);
    });
    const T* worst = std::max_element(misses.row(0), misses.row(0) + misses.size());
    *largest_miss_.at(run, cycle) = *worst;
    *missed_component_.at(run, cycle) = T(worst - misses.row(0));
  }

  void report_radius(const Localisation<T>* localisation, Index run, Index cycle) const {
    if (radius_) *radius_.at(run, cycle) = localisation->radius;
  }

  // The members that had not seen `y`.
  void report_forecast(const Matrix<T>& members, Index run, Index cycle) const {
    if (forecast_ensemble_) write_matrix(forecast_ensemble_.at(run, cycle), members);
  }

  // Notes the mean after each of the cycle's `steps` but the last, whose place the analysis takes.
  Track<T> track(const Each<State<T>>& states, Index cycle, Index steps) const {
    if (!path_) return {};
    return [this, &states, cycle, steps](const Run& run, Index step, const Matrix<T>& members) {
      if (step + 1 == steps) return;
      const Vector<T> mean = mean_of_survivors(members, states[run].weights);
      write_matrix<T>(path_.at(run.number, *path_starts_.at(cycle) + step), mean);
    };
  }

 private:
  void score(const Filter<T>& filter, const Outcome<T>& outcome, const Matrix<T>& ensemble,
             Index run, Index cycle) const {
    const Index dim = ensemble.rows, size = ensemble.columns;
    const Vector<T> truth = read_matrix(truth_.at(run, cycle), 1, dim);
    const Scores<T> scores = filter.leaves_weights
                                 ? weighted_scores(ensemble, outcome.weights, truth)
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
  Array<T> log_likelihood_, ess_, inflation_, failed_members_, bandwidth_, radius_, innovation_,
      innovation_std_, outliers_, largest_miss_, missed_component_;
  Array<T> ensemble_, forecast_ensemble_, past_, log_weights_, path_, truth_, rmse_, forecast_rmse_,
      crps_;
  Array<int64_t> path_starts_, ranks_;
};

}  // namespace engsf
