// The Gaussian sum filter that uses the model inside its update. Mirrors
// _filters/iterated_engsf.py.
#pragma once

#include "filters/local_engsf.hpp"

namespace engsf {

template <class T>
class IteratedEnGSF : public LocalEnGSF<T> {
 public:
  explicit IteratedEnGSF(const Spec& spec)
      : LocalEnGSF<T>(spec), shares_(spec.array<T>("shares")) {}

  Forecasts<T> forecast(Runs& runs, const Each<State<T>>& states, const Interval<T>& interval,
                        const Evidence<T>& evidence, const Track<T>& track) const override {
    const Index parts = shares_.shape[0];
    if (interval.steps == 0 || parts == 1)
      return Filter<T>::forecast(runs, states, interval, evidence, track);
    const StateSpaceModel<T>& model = interval.model;
    // The model noise is updated with the state, or the parts would not add up to Bayes' rule.
    Each<Matrix<T>> causes = runs.map([&](const Run& run) {
      const State<T>& state = states[run];
      return stacked(stacked(state.ensemble, state.past),
                     interval.draw_noise(run, state.ensemble.columns));
    });
    const auto advance = [&](bool is_first) {
      const Each<Matrix<T>> noise = runs.map([&](const Run& run) {
        const Index first = states[run].ensemble.rows + states[run].past.rows;
        return causes[run].rows_from(first, causes[run].rows - first);
      });
      const Each<Matrix<T>> start = runs.map([&](const Run& run) {
        Matrix<T> members = copy(causes[run].rows_from(0, states[run].ensemble.rows));
        if (!is_first) model.clip(members);
        return members;
      });
      return interval.advance(runs, start, is_first ? track : Track<T>{}, &noise);
    };
    Each<Matrix<T>> first = advance(true), ensemble;
    for (Index part = 0; part + 1 < parts; ++part) {
      const Each<Matrix<T>> predicted =
          model.observation(runs, evidence.cycle, part ? ensemble : first);
      runs.each([&](const Run& run) {
        Misfit<T> misfit =
            model.observation.misfit(predicted[run], evidence.y(run), evidence.cycle, run.number);
        if (!misfit.is_observed) return;
        const Prior<T> prior(causes[run], std::move(misfit.whitened), states[run], evidence, run,
                             *shares_.at(part));
        causes[run] = shifted(prior.mean, this->moved(prior, this->bandwidth_(prior)));
      });
      ensemble = advance(false);
    }
    Each<Matrix<T>> past = runs.map([&](const Run& run) {
      return copy(causes[run].rows_from(states[run].ensemble.rows, states[run].past.rows));
    });
    return {std::move(ensemble), std::move(past), std::move(first), *shares_.at(parts - 1)};
  }

 private:
  Array<T> shares_;
};

}  // namespace engsf
