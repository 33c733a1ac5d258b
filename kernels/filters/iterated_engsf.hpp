// The Gaussian sum filter that uses the model inside its update. Mirrors
// _filters/iterated_engsf/filter.py.
#pragma once

#include <memory>

#include "filters/inflation.hpp"
#include "filters/local_engsf.hpp"
#include "filters/widening.hpp"
#include "filters/window.hpp"

namespace engsf {

template <class T>
class IteratedEnGSF : public LocalEnGSF<T> {
 public:
  explicit IteratedEnGSF(const Spec& spec)
      : LocalEnGSF<T>(spec),
        shares_(spec.array<T>("shares")),
        lags_(spec.array<int64_t>("lags")),
        last_(shares_.shape[0] - 1),
        window_(spec.whole("window")) {}

  Forecasts<T> forecast(Runs& runs, const Each<State<T>>& states, const Interval<T>& interval,
                        const Evidence<T>& evidence, const Track<T>& track) const override {
    if (interval.steps == 0 || last_ == 0)
      return Filter<T>::forecast(runs, states, interval, evidence, track);
    Window<T> window(runs, states, interval, window_);
    const auto ensembles = runs.map([&](const Run& run) { return states[run].ensemble.view(); });
    Each<Matrix<T>> first = window.advance(runs, 0, ensembles, track);
    Setting setting{runs, states, evidence};
    if (evidence.model.observation.holds_back_outliers()) setting.judge_outliers(first);
    Forecasts<T> forecasts = window_ == 1 ? within_a_cycle(setting, window, first)
                                          : across_cycles(setting, window, first);
    forecasts.first = std::move(first);
    forecasts.share = *shares_.at(last_);
    return forecasts;
  }

 private:
  using Priors = Each<std::unique_ptr<Prior<T>>>;  // null for a run that observes nothing

  // What the parts of one cycle share.
  struct Setting {
    Runs& runs;
    const Each<State<T>>& states;
    const Evidence<T>& evidence;
    std::optional<Each<Vector<T>>> outlier_std{};

    Each<Matrix<T>> predict(const Each<Matrix<T>>& forecast) const {
      return evidence.model.observation(runs, evidence.cycle, forecast);
    }

    // Once for all parts, so that they multiply to one likelihood.
    void judge_outliers(const Each<Matrix<T>>& first) {
      const Each<Matrix<T>> predicted = predict(first);
      outlier_std = runs.map([&](const Run& run) {
        return evidence.misfit(run, predicted[run], states[run]).outlier_std;
      });
    }

    // Empty if nothing is observed.
    std::optional<Prior<T>> prior(const Run& run, const Matrix<T>& members,
                                  const Matrix<T>& predicted, T share = 1) const {
      Misfit<T> misfit = evidence.misfit(run, predicted, states[run],
                                         outlier_std ? &(*outlier_std)[run] : nullptr);
      if (!misfit.is_observed) return std::nullopt;
      return Prior<T>(members, misfit, states[run], evidence, run, share);
    }
  };

  Forecasts<T> within_a_cycle(const Setting& setting, Window<T>& window,
                              const Each<Matrix<T>>& first) const {
    Each<Matrix<T>> ensemble;
    for (Index part = 0; part < last_; ++part) {
      revise(setting, window, part ? ensemble : first, part, 1);
      ensemble = window.replay(setting.runs, 1);
    }
    return {std::move(ensemble),
            setting.runs.map([&](const Run& run) { return copy(window.past(run)); })};
  }

  Forecasts<T> across_cycles(const Setting& setting, Window<T>& window,
                             const Each<Matrix<T>>& first) const {
    Runs& runs = setting.runs;
    const Index kept = window_ - 1;
    Each<Matrix<T>> held = runs.map([&](const Run& run) { return window.held(run, kept); });
    Each<Matrix<T>> ensemble = window.size() > 1
                                   ? window.replay(runs, window.size())
                                   : runs.map([&](const Run& run) { return first[run].view(); });
    const Each<Matrix<T>> predicted = setting.predict(first);
    const Priors unseen = runs.map([&](const Run& run) {
      auto prior = setting.prior(run, first[run], predicted[run]);
      return prior ? std::make_unique<Prior<T>>(std::move(*prior)) : nullptr;
    });
    const Each<Vector<T>> widen = widenings(setting, unseen, ensemble);
    for (Index part = 0; part < last_; ++part) {
      window.shorten(runs, std::max<Index>(*lags_.at(part), kept));
      const Index lag = std::min<Index>(*lags_.at(part), window.size());
      revise(setting, window, ensemble, part, lag);
      runs.each([&](const Run& run) {
        if (part == 0 && widen[run].size()) window.inflate(run, widen[run]);
      });
      ensemble = window.replay(runs, lag);
    }

    // What is held gets the analysis that the present is about to get, with the same rotation.
    window.shorten(runs, kept);
    Each<Matrix<T>> past = runs.map([&](const Run& run) {
      return unseen[run] ? window.smoothed(run) : setting.states[run].past.view();
    });
    revise(setting, window, ensemble, last_, 1);
    runs.each([&](const Run& run) {
      if (unseen[run]) {
        window.inflate(run, inflations(setting, run, *unseen[run], ensemble[run]));
        held[run] = window.held(run, kept);
      } else {
        ensemble[run] = copy(first[run]);
      }
    });
    Forecasts<T> forecasts{std::move(ensemble), std::move(past)};
    forecasts.held = std::move(held);
    return forecasts;
  }

  // Update `window` from `lag` cycles back, by how its `forecast` misses `y`.
  void revise(const Setting& setting, Window<T>& window, const Each<Matrix<T>>& forecast,
              Index part, Index lag) const {
    const Each<Matrix<T>> predicted = setting.predict(forecast);
    setting.runs.each([&](const Run& run) {
      require_sound(forecast[run]);
      const Matrix<T> causes = window.causes(run, lag);
      const auto prior = setting.prior(run, causes, predicted[run], *shares_.at(part));
      if (!prior) return;
      Matrix<T> moved =
          this->moved(*prior, this->bandwidth_of(*prior), prior->localisation != nullptr);
      if (window_ > 1) {
        const Key key = part == last_ ? prior->keys.mixing : split(prior->keys.passes, part);
        moved = (*this->rotation_)(moved, key);
      }
      assign(causes, [&](Index r, Index c) { return prior->mean[r] + moved.chunk(r, c); });
    });
  }

  // The window's factors after the first part; empty where there are none.
  Each<Vector<T>> widenings(const Setting& setting, const Priors& unseen,
                            const Each<Matrix<T>>& replayed) const {
    const Each<Matrix<T>> again = this->inflation ? Each<Matrix<T>>{} : setting.predict(replayed);
    return setting.runs.map([&](const Run& run) {
      if (this->inflation || !unseen[run]) return Vector<T>{};
      return widening(*unseen[run], *setting.prior(run, replayed[run], again[run]),
                      setting.evidence.y(run));
    });
  }

  // Its factors after the last part, given the `last` forecast.
  Vector<T> inflations(const Setting& setting, const Run& run, const Prior<T>& unseen,
                       const Matrix<T>& last) const {
    Vector<T> factors;
    if (this->inflation) {
      factors = filled<T>(1, unseen.dim, *this->inflation.at(run.number));
    } else {
      const T learnt = setting.states[run].inflation;
      factors = inflation_where_informed<T>(
          adapt_inflation(learnt, unseen, this->most_inflation).applied, unseen,
          variance_of_anomalies(unseen.anomalies, unseen.weights),
          moments(last, unseen.weights).variance, {});
    }
    if (unseen.localisation)
      unseen.localisation->for_uninflated(setting.evidence.y(run), unseen.members(),
                                          [&](Index r) { factors[r] = 1; });
    return factors;
  }

  Array<T> shares_;
  Array<int64_t> lags_;
  Index last_, window_;  // the number of the last part, and the window's length
};

}  // namespace engsf
