// What every analysis does around a filter's update: inflation, bounds and gaps.
// Mirrors _loop/analysis.py, to which it leaves failed members and blow-ups.
#pragma once

#include "filters/inflation.hpp"
#include "filters/likelihood.hpp"

namespace engsf {

// One run's forecast, with its predicted observations.
template <class T>
struct Forecast {
  const Matrix<T>&ensemble, &predicted;
};

template <class T>
struct Outcome {
  Matrix<T> members;  // the ensemble, then its past
  Vector<T> log_weights;
  Moments<T> estimate, forecast;
  Inflation<T> inflation;
  T log_likelihood, ess;
  std::optional<T> bandwidth;
};

// The inflation of each row: 1 for the past, and where no observation is in reach.
template <class T>
Vector<T> inflation_factors(T inflation, const Prior<T>& prior, const Posterior<T>& posterior,
                            const Vector<T>& before, const T* y) {
  Vector<T> factors = posterior.freedom
                          ? inflation_by_variable(inflation, before, posterior.moments->variance,
                                                  *posterior.freedom, prior.members())
                          : Vector<T>(filled<T>(1, before.size(), inflation));
  for (Index r = prior.dim; r < factors.size(); ++r) factors[r] = 1;
  if (prior.localisation) prior.localisation->for_uninformed(y, [&](Index r) { factors[r] = 1; });
  return factors;
}

// `first`, if given, is the forecast that had not seen `y`: only that can be judged by it.
template <class T>
Outcome<T> analysis(const StateSpaceModel<T>& model, const Filter<T>& filter, const State<T>& state,
                    Forecast<T> last, const Matrix<T>& past,
                    const std::optional<Forecast<T>>& first, T share, const Evidence<T>& evidence,
                    const Run& run) {
  const T* y = evidence.y(run);
  const auto misfit_of = [&](Forecast<T> forecast) {
    return model.observation.misfit(forecast.predicted, y, evidence.cycle, run.number);
  };
  const Matrix<T> members = past.rows ? stacked(last.ensemble, past) : last.ensemble.view();
  Misfit<T> misfit = misfit_of(last);
  const Prior<T> prior(members, std::move(misfit.whitened), state, evidence, run, share);
  Posterior<T> posterior = filter.update(prior);
  std::optional<Prior<T>> earlier;
  if (first) earlier.emplace(first->ensemble, misfit_of(*first).whitened, state, evidence, run);
  const Prior<T>& unseen = first ? *earlier : prior;

  Outcome<T> outcome{};
  outcome.forecast = {copy(unseen.mean), variance_of_anomalies(unseen.anomalies, prior.weights)};
  outcome.inflation = filter.inflation
                          ? Inflation<T>{state.inflation, *filter.inflation.at(run.number)}
                          : adapt_inflation(state.inflation, unseen, filter.most_inflation);
  outcome.ess = effective_size(prior.weights);
  outcome.bandwidth = posterior.bandwidth;
  const bool is_reweighted = misfit.is_observed && posterior.log_weights;
  outcome.log_weights = copy<T>(is_reweighted ? *posterior.log_weights : state.log_weights);
  const Vector<T> weights = exponentials(outcome.log_weights);
  const Vector<T> before = first ? variance_of_anomalies(prior.anomalies, prior.weights)
                                 : Vector<T>(outcome.forecast.variance.view());

  if (misfit.is_observed) {
    const bool is_known = posterior.log_likelihood && !first;
    outcome.log_likelihood = misfit.log_constant + (is_known ? *posterior.log_likelihood
                                                             : gaussian_log_likelihood(unseen));
    outcome.ess = posterior.ess.value_or(outcome.ess);
    if (!posterior.moments) posterior.moments = moments(posterior.members, weights);
    const Vector<T>&shift = posterior.moments->mean, &variance = posterior.moments->variance;
    const Vector<T> factors =
        inflation_factors(outcome.inflation.applied, prior, posterior, before, y);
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
