// Statistics and rearrangements of ensembles. Mirrors _maths/ensemble.py.
#pragma once

#include "base/runs.hpp"
#include "maths/products.hpp"
#include "maths/random.hpp"

namespace engsf {

template <class E>
Vector<E> member_mean(const Matrix<E>& x) {
  const Scalar<E> weight = Scalar<E>(1) / x.columns;
  return row_sums(x, [&x, weight](Index r, Index c) { return weight * x.chunk(r, c); });
}

template <class E>
Matrix<E> offsets_from(const Vector<E>& origin, const Matrix<E>& x) {
  return tabulate_like(x, [&](Index r, Index c) { return x.chunk(r, c) - origin[r]; });
}

template <class E>
Matrix<E> centred(const Matrix<E>& x) {
  return offsets_from(member_mean(x), x);
}

template <class T>
Vector<T> weighted_mean(const Matrix<T>& x, const Vector<T>& weights) {
  Vector<T> mean =
      row_sums(x, [&](Index r, Index c) { return weights.part(c) * (x.chunk(r, c) - x(r, 0)); });
  for (Index r = 0; r < x.rows; ++r) mean[r] += x(r, 0);
  return mean;
}

template <class T>
bool is_finite(const Vector<T>& x) {
  return sum_along<T>(x.size(), [&](Index c) { return T(0) * x.part(c); }) == 0;
}

// The weighted mean of the members that are finite.
template <class T>
Vector<T> mean_of_survivors(const Matrix<T>& x, const Vector<T>& weights) {
  Vector<T> mean = applied(x, weights);
  if (is_finite(mean)) return mean;
  const Vector<T> taint = column_sums(x, [&](Index r, Index c) { return T(0) * x.chunk(r, c); });
  const auto weighted = [&](Index c, Vec<T> value) {
    return taint.part(c) == 0 ? weights.part(c) * value : Vec<T>{};
  };
  const T total =
      sum_along<T>(x.columns, [&](Index c) { return weighted(c, splat<Vec<T>>(T(1))); });
  return 1 / total * row_sums(x, [&](Index r, Index c) { return weighted(c, x.chunk(r, c)); });
}

// Leave members that are not finite, or have run away, to torch, which redraws them.
template <class T>
void require_sound(const Matrix<T>& x) {
  const Vector<T> squares = row_squares(x);
  if (!(sum_along<T>(x.rows, [&](Index c) { return squares.part(c); }) < T(1e35)))
    throw NeedsTorch{};
}

template <class T>
T sum_of_squares(const Vector<T>& x) {
  return sum_along<T>(x.size(), [&](Index c) { return square(x.part(c)); });
}

// What makes a weighted covariance unbiased.
template <class T>
T bias_correction(const Vector<T>& weights) {
  return 1 / at_least(1 - sum_of_squares(weights), T(1e-3));
}

// `Σ w (x - origin)²` for each row.
template <class T>
Vector<T> weighted_squares(const Matrix<T>& x, const Vector<T>& origin, const Vector<T>& weights) {
  return row_sums(
      x, [&](Index r, Index c) { return weights.part(c) * square(x.chunk(r, c) - origin[r]); });
}

template <class T>
struct Moments {
  Vector<T> mean, variance;
};

template <class T>
Moments<T> moments(const Matrix<T>& x, const Vector<T>& weights) {
  Vector<T> mean = weighted_mean(x, weights);
  Vector<T> variance = bias_correction(weights) * weighted_squares(x, mean, weights);
  return {std::move(mean), std::move(variance)};
}

// The members, shifted to the `mean` and, if it is given, scaled to the `variance`.
template <class T>
Matrix<T> with_moments(const Matrix<T>& x, const Vector<T>& weights, const Vector<T>& mean,
                       const Vector<T>* variance) {
  const Moments<T> own = moments(x, weights);
  const Vector<T> scale = tabulate_like(mean, [&](Index, Index c) {
    const Vec<T> one = splat<Vec<T>>(T(1)), has = own.variance.part(c);
    return variance ? (has > 0 ? square_root(variance->part(c) / has) : one) : one;
  });
  return tabulate_like(
      x, [&](Index r, Index c) { return mean[r] + scale[r] * (x.chunk(r, c) - own.mean[r]); });
}

template <class T>
Vector<T> variance_of_anomalies(const Matrix<T>& a, const Vector<T>& weights) {
  return bias_correction(weights) *
         row_sums(a, [&](Index r, Index c) { return weights.part(c) * square(a.chunk(r, c)); });
}

template <class T>
Vector<T> equal_log_weights(Index members) {
  return filled<T>(1, members, T(-std::log(double(members))));
}

template <class E>
Vector<E> exponentials(const Vector<E>& x) {
  return tabulate_like(x, [&](Index, Index c) { return exponential(x.part(c)); });
}

template <class E>
struct Softmax {
  Vector<E> log_weights, weights;
  E log_total;
};

template <class E>
Softmax<E> softmax(const Vector<E>& x) {
  const E most = largest(x);
  Vector<E> weights =
      tabulate_like(x, [&](Index, Index c) { return exponential(x.part(c) - most); });
  const E sum = sum_along<E>(x.size(), [&](Index c) { return weights.part(c); });
  const E log_sum = logarithm(sum), inverse = 1 / sum;
  assign(weights, [&, inverse](Index, Index c) { return inverse * weights.part(c); });
  Vector<E> log_weights =
      tabulate_like(x, [&, most, log_sum](Index, Index c) { return x.part(c) - most - log_sum; });
  return {std::move(log_weights), std::move(weights), most + log_sum};
}

template <class T>
T effective_size(const Vector<T>& weights) {
  return 1 / sum_of_squares(weights);
}

template <class T>
Matrix<T> select_members(const Matrix<T>& x, const Indices& indices) {
  Matrix<T> result(x.rows, indices.size());
#if defined(__AVX512F__) && !defined(__clang__)
  if (x.chunks() <= 8) {  // one instruction picks from two chunks
    Vector<Whole<T>> picks(indices.size());
    std::copy(indices.begin(), indices.end(), picks.row(0));
    const Index last = x.chunks() - 1;
    assign(result, [&, last](Index r, Index c) {
      const Vec<T>* source = &x.chunk(r, 0);
      Vec<T> picked = __builtin_shuffle(source[last & ~1], source[last], picks.part(c));
      for (Index pair = (last & ~1) - 2; pair >= 0; pair -= 2) {
        const Vec<T> earlier = __builtin_shuffle(source[pair], source[pair + 1], picks.part(c));
        picked = picks.part(c) < Whole<T>((pair + 2) * LANES<T>) ? earlier : picked;
      }
      return picked;
    });
    return result;
  }
#endif
  parallel_for(x.rows, result.columns, [&](Index r) {
    result.chunk(r, result.chunks() - 1) = Vec<T>{};
    const T* source = x.row(r);
    T* target = result.row(r);
    _Pragma("GCC unroll 4") for (Index i = 0; i < result.columns; ++i) target[i] =
        source[indices[i]];
  });
  return result;
}

// `randomly_rotated`, with its cosines computed once.
template <class T>
class Rotation {
 public:
  explicit Rotation(Index members) : cosines_(filled<T>(members, members - 1, 0)) {
    std::vector<T> of_phase(4 * members);
    for (Index phase = 0; phase < 4 * members; ++phase) {
      of_phase[phase] = T(std::cos(phase * PI / (2 * members)) * std::sqrt(2.0 / members));
    }
    for (Index i = 0; i < members; ++i) {
      for (Index k = 1; k < members; ++k)
        cosines_(i, k - 1) = of_phase[(2 * i + 1) * k % (4 * members)];
    }
    inverse_ = transposed(cosines_);
  }

  Matrix<T> operator()(const Matrix<T>& x, Key key) const {
    const Vector<T> mean = member_mean(x), signs(x.columns - 1);
    for (Index k = 0; k < signs.size(); ++k)
      signs[k] = uniform<T>(split(key, 1), k) < T(0.5) ? -1 : 1;
    const Indices order = permutation(split(key, 0), x.columns);
    const Matrix<T> spectrum = product(select_members(offsets_from(mean, x), order), cosines_);
    assign(spectrum, [&](Index r, Index c) { return signs.part(c) * spectrum.chunk(r, c); });
    return shifted(mean, product(spectrum, inverse_));
  }

 private:
  Matrix<T> cosines_, inverse_;
};

}  // namespace engsf
