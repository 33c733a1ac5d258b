// One cycle: a forecast, then an analysis. Mirrors _loop/cycle.py.
#pragma once

#include "filters/catalogue.hpp"
#include "loop/history.hpp"

namespace engsf {

template <class T>
class Cycle {
 public:
  explicit Cycle(const Spec& spec)
      : model(spec.part("model")),
        locality(spec.part("locality")),
        filter_(make_filter<T>(spec.part("filter"))),
        recorder_(spec.part("record")),
        y_(spec.array<T>("y")),
        lengths_(spec.array<T>("step_lengths")),
        first_steps_(spec.array<int64_t>("first_steps")),
        held_cycles_(spec.part("held").array<int64_t>("cycles")),
        keys_(spec.array<int64_t>("analysis_keys")),
        first_cycle_(spec.whole("first_cycle")),
        shifts_(spec.flag("shifts")) {}

  // Take `states` through the call's cycle number `cycle`. A run that needs torch stays as it was.
  void operator()(Runs& runs, Each<State<T>>& states, Index cycle) const {
    const Interval<T> interval = interval_of(cycle);
    const Evidence<T> evidence{model, y_, keys_, cycle, first_cycle_ + cycle, locality};
    const Each<State<T>> starts =
        runs.map([&](const Run& run) { return at_start(states[run], cycle); });
    Forecasts<T> forecasts = filter_->forecast(runs, starts, interval, evidence,
                                               recorder_.track(starts, cycle, interval.steps));

    const Each<Matrix<T>> predicted = model.observation(runs, cycle, forecasts.ensemble);
    Each<Matrix<T>> first_predicted;
    if (forecasts.first) first_predicted = model.observation(runs, cycle, *forecasts.first);
    runs.each([&](const Run& run) {
      State<T>& state = states[run];
      const Index dim = state.ensemble.rows;
      const Forecast<T> last{forecasts.ensemble[run], predicted[run]};
      std::optional<Forecast<T>> first;
      if (forecasts.first)
        first.emplace(Forecast<T>{(*forecasts.first)[run], first_predicted[run]});
      Outcome<T> outcome = analysis(*filter_, state, last, forecasts.past[run], first,
                                    forecasts.share, evidence, run);
      recorder_.report(*filter_, outcome, dim, run.number, cycle);
      recorder_.report_radius(locality.at(cycle, state.radius), run.number, cycle);
      recorder_.report_forecast(first.value_or(last).ensemble, run.number, cycle);
      recorder_.report_misfit(outcome.misfit, evidence.y(run), run.number, cycle);

      state.past = copy(outcome.members.rows_from(dim, state.past.rows));
      state.ensemble =
          state.past.rows ? copy(outcome.members.rows_from(0, dim)) : std::move(outcome.members);
      state.log_weights = std::move(outcome.log_weights);
      state.weights = std::move(outcome.weights);
      state.inflation = outcome.inflation.learnt;
      state.radius = outcome.radius;
      if (outcome.surprise) state.surprise = std::move(*outcome.surprise);
      state.held = forecasts.held ? std::move((*forecasts.held)[run]) : Matrix<T>{};
    });
    for (const Run& run : runs.all) {
      if (run.needs_torch && model.users_step && !forecasts.first)
        model.users_step.hand_over(run, forecasts.ensemble[run]);
    }
  }

  const StateSpaceModel<T> model;
  const Locality<T> locality;

 private:
  // The cycles that the call's first state holds have negative numbers.
  Interval<T> interval_of(Index cycle) const {
    const Index entry = cycle + *held_cycles_.at(0), first = *first_steps_.at(entry);
    return {model, first, *first_steps_.at(entry + 1) - first, *lengths_.at(entry)};
  }

  // `state` with its present as the latest past, and with the steps of the cycles that it holds.
  State<T> at_start(const State<T>& state, Index cycle) const {
    const Index lagged = state.past.rows, dim = state.ensemble.rows;
    std::vector<Interval<T>> earlier;
    for (Index back = 1; back <= *held_cycles_.at(cycle); ++back)
      earlier.push_back(interval_of(cycle - back));
    return {state.ensemble.view(),
            lagged && shifts_ ? stacked(state.ensemble, state.past.rows_from(0, lagged - dim))
                              : state.past.view(),
            state.log_weights.view(),
            state.weights.view(),
            state.inflation,
            state.radius,
            state.surprise.view(),
            state.held.view(),
            std::move(earlier)};
  }

  std::unique_ptr<Filter<T>> filter_;
  Recorder<T> recorder_;
  Array<T> y_, lengths_;
  Array<int64_t> first_steps_, held_cycles_, keys_;
  Index first_cycle_;
  bool shifts_;  // whether a cycle starts by moving the present into the past
};

}  // namespace engsf
