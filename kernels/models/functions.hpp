// Calling a user's function, which torch runs on the whole batch at once.
#pragma once

#include "base/matrix.hpp"
#include "base/runs.hpp"
#include "base/spec.hpp"

namespace engsf {

// Python shares the arrays, each `(batch, rows, N)`.
template <class T>
class UsersFunction {
 public:
  explicit UsersFunction(const Spec& spec)
      : call_(spec.callback("call")),
        members_(spec.array<T>("members")),
        noise_(spec.array<T>("noise")),
        result_(spec.array<T>("result")) {}

  explicit operator bool() const { return bool(call_); }

  // `index` tells Python the step or the cycle, and so the time.
  Each<Matrix<T>> operator()(Runs& runs, Index index, const Each<Matrix<T>>& x,
                             const Each<Matrix<T>>* noise = nullptr) const {
    runs.each([&](const Run& run) {
      write_matrix(members_.at(run.number), x[run]);
      if (noise) write_matrix(noise_.at(run.number), (*noise)[run]);
    });
    call_(index);
    return runs.map([&](const Run& run) {
      return read_matrix(result_.at(run.number), result_.shape[1], result_.shape[2]);
    });
  }

  // Leave the `forecast` of a run that needs torch, so that the function need not run again.
  void hand_over(const Run& run, const Matrix<T>& forecast) const {
    write_matrix(members_.at(run.number), forecast);
  }

 private:
  Spec::Callback call_;
  Array<T> members_, noise_, result_;
};

}  // namespace engsf
