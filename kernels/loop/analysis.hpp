// What every analysis does around a filter's update: inflation, bounds and gaps.
// Mirrors _loop/analysis.py, to which it leaves failed members and blow-ups.
#pragma once

#include "filters/inflation.hpp"
#include "filters/likelihood.hpp"
#include "filters/radius.hpp"

namespace engsf {

// One run's forecast, with its predicted observations.
template <class T>
struct Forecast {
  const Matrix<T>&ensemble, &predicted;
};

template <class T>
struct Outcome {
  Matrix<T> members;  // the ensemble, then its past
  Vector<T> log_weights, weights;
  Moments<T> estimate, forecast;
  Misfit<T> misfit;  // of the forecast that had not seen `y`, without its matrices
  Inflation<T> inflation;
  T log_likelihood, ess, radius;
  std::optional<T> bandwidth;
  std::optional<Vector<T>> surprise;  // if it has changed
};

// The inflation of each row: 1 where no observation is in reach. If it `adapts`, the
// present's variables get what they have `earned()`.
template <class T, class Earned>
Vector<T> inflation_factors(T inflation, bool adapts, const Earned& earned, const Prior<T>& prior,
                            const Posterior<T>& posterior, const Vector<T>& before, const T* y) {
  const Vector<T>& after = posterior.moments->variance;
  Vector<T> factors = posterior.freedom ? inflation_by_variable(inflation, before, after,
                                                                *posterior.freedom, prior.members())
                                        : Vector<T>(filled<T>(1, before.size(), inflation));
  if (adapts && !posterior.freedom) std::copy_n(earned().row(0), prior.dim, factors.row(0));
  if (prior.localisation)
    prior.localisation->for_uninflated(y, prior.members(), [&](Index r) { factors[r] = 1; });
  inflate_past(factors, prior.dim, inflation, before, after);
  return factors;
}

// `first`, if given, is the forecast that had not seen `y`: only that can be judged by it.
template <class T>
Outcome<T> analysis(const Filter<T>& filter, const State<T>& state, Forecast<T> last,
                    const Matrix<T>& past, const std::optional<Forecast<T>>& first, T share,
                    const Evidence<T>& evidence, const Run& run) {
  const StateSpaceModel<T>& model = evidence.model;
  const T* y = evidence.y(run);
  Outcome<T> outcome{};
  Misfit<T>& misfit = outcome.misfit = evidence.misfit(run, first.value_or(last).predicted, state);
  Misfit<T> again;
  std::optional<Prior<T>> earlier;
  if (first) {
    again = evidence.misfit(run, last.predicted, state, &misfit.outlier_std);
    earlier.emplace(first->ensemble, misfit, state, evidence, run);
  }
  const Matrix<T> members = past.rows ? stacked(last.ensemble, past) : last.ensemble.view();
  const Prior<T> prior(members, first ? again : misfit, state, evidence, run, share);
  const Prior<T>& unseen = first ? *earlier : prior;
  Posterior<T> posterior = filter.update(prior);

  outcome.forecast = {copy(unseen.mean), variance_of_anomalies(unseen.anomalies, prior.weights)};
  outcome.inflation = filter.inflation
                          ? Inflation<T>{state.inflation, *filter.inflation.at(run.number)}
                          : adapt_inflation(state.inflation, unseen, filter.most_inflation);
  outcome.ess =
      misfit.is_observed && posterior.ess ? *posterior.ess : effective_size(prior.weights);
  outcome.bandwidth = posterior.bandwidth;
  outcome.radius = state.radius;
  const Vector<T>& old = state.log_weights;
  const bool is_reweighted =
      misfit.is_observed && posterior.log_weights &&
      std::memcmp(posterior.log_weights->row(0), old.row(0), old.size() * sizeof(T));
  outcome.log_weights = is_reweighted ? std::move(*posterior.log_weights) : copy(old);
  const Vector<T>& weights = outcome.weights =
      is_reweighted ? exponentials(outcome.log_weights) : copy(state.weights);
  const Vector<T> before = first ? variance_of_anomalies(prior.anomalies, prior.weights)
                                 : Vector<T>(outcome.forecast.variance.view());

  if (misfit.is_observed) {
    const bool is_known = posterior.log_likelihood && !first;
    outcome.log_likelihood = misfit.log_constant + (is_known ? *posterior.log_likelihood
                                                             : approximate_log_likelihood(unseen));
    if (!posterior.moments) posterior.moments = moments(posterior.members, weights);
    const Vector<T>&shift = posterior.moments->mean, &variance = posterior.moments->variance;
    const std::optional<Misses<T>> misses = Misses<T>::of(unseen, y);
    if (misses) outcome.surprise = misses->remembered(state.surprise);
    if (const Search<T> search = evidence.locality.search(evidence.cycle); search.step)
      outcome.radius = adapt_radius(state, unseen, search, filter.reach);
    const T inflation = outcome.inflation.applied;
    const auto earned = [&] {
      return inflation_where_informed(inflation, unseen, outcome.forecast.variance, variance,
                                      misses);
    };
    const Vector<T> factors =
        inflation_factors(inflation, !filter.inflation, earned, prior, posterior, before, y);
    const Matrix<T>& updated = outcome.members = std::move(posterior.members);
    assign(updated, [&](Index r, Index c) {
      return prior.mean[r] + (shift[r] + factors[r] * (updated.chunk(r, c) - shift[r]));
    });
    outcome.estimate = {prior.mean + shift, tabulate_like(variance, [&](Index, Index c) {
                          return square(factors.part(c)) * variance.part(c);
                        })};
  } else {  // a run with nothing observed keeps its forecast, untouched
    outcome.members = copy(members);
    outcome.estimate = {copy(prior.mean), copy(before)};
    outcome.inflation.learnt = state.inflation;
  }
  if (model.is_bounded()) {
    model.clip(outcome.members);
    outcome.estimate = moments(outcome.members, weights);
  }
  if (!is_finite<T>(outcome.estimate.mean + outcome.estimate.variance) ||
      !std::isfinite(outcome.log_likelihood))
    throw NeedsTorch{};
  return outcome;
}

}  // namespace engsf
