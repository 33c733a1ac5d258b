// The exact Kalman filter, on points that have its mean and covariance. Mirrors _filters/kalman.py.
#pragma once

#include "filters/etkf.hpp"

namespace engsf {

template <class T>
class Kalman : public Filter<T> {
 public:
  using Filter<T>::Filter;

  Posterior<T> update(const Prior<T>& prior) const override {
    return {transform(prior.anomalies, prior.predicted, prior.innovation)};
  }

  Forecasts<T> forecast(Runs& runs, const Each<State<T>>& states, const Interval<T>& interval,
                        const Evidence<T>&, const Track<T>& track) const override {
    const StateSpaceModel<T>& model = interval.model;
    Each<Matrix<T>> past = runs.map([](const Run&) { return Matrix<T>(); });
    Each<Matrix<T>> ensemble = runs.map([&](const Run& run) {
      const Index dim = states[run].ensemble.rows;
      Matrix<T> points = stacked(states[run].ensemble, states[run].past);
      for (Index step = 0; step < interval.steps; ++step) {
        if (step % 16 == 15) heed_interrupts();
        const Matrix<T> present = points.rows_from(0, dim);
        copy_into(present, model.dynamics->step(present, interval.length, run.number));
        if (track) track(run, step, present);
        if (model.noise.root)
          points = widened(points, model.noise.root(identity<T>(dim), run.number));
      }
      past[run] = copy(points.rows_from(dim, points.rows - dim));
      return copy(points.rows_from(0, dim));
    });
    return {std::move(ensemble), std::move(past)};
  }

 private:
  // Points whose covariance is larger by `root rootᵀ` in its first rows and columns.
  static Matrix<T> widened(const Matrix<T>& points, const Matrix<T>& root) {
    const Vector<T> mean =
        weighted_mean<T>(points, filled<T>(1, points.columns, T(1) / points.columns));
    const T scale = 1 / std::sqrt(T(points.columns - 1));
    Matrix<T> factor = filled<T>(points.rows, points.columns + root.columns, 0);
    for (Index r = 0; r < points.rows; ++r) {
      for (Index i = 0; i < points.columns; ++i) factor(r, i) = scale * (points(r, i) - mean[r]);
      if (r < root.rows) std::copy_n(root.row(r), root.columns, &factor(r, points.columns));
    }
    return exact_ensemble(mean, triangular_root(std::move(factor)));
  }
};

}  // namespace engsf
