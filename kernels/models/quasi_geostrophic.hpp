// Mirrors _models/quasi_geostrophic.py.
//
// Each member is stepped alone, with lanes along x: its fields then stay in one core's cache, and
// a truth wastes no lane.
#pragma once

#include "models/dynamics.hpp"
#include "models/helmholtz.hpp"

namespace engsf {

template <class T>
class Ocean : public Dynamics<T> {
 public:
  struct Coefficients {
    T friction, rossby, wind;
  };

  explicit Ocean(const Spec& spec)
      : size_(spec.whole("size")),
        sea_(size_ - 2),
        helmholtz_(sea_, spec.number("froude")),
        wind_profile_(sea_),
        friction_(spec.array<T>("friction")),
        rossby_(spec.array<T>("rossby")),
        wind_(spec.array<T>("wind")) {
    for (Index row = 0; row < sea_; ++row) {
      wind_profile_[row] = T(std::sin(2 * PI * double(row + 1) / double(size_ - 1)));
    }
  }

  Matrix<T> step(const Matrix<T>& x, T length, Index run) const override {
    const Coefficients coefficients{*friction_.at(run), *rossby_.at(run), *wind_.at(run)};
    const Matrix<T> members = transposed(x);
    parallel_for(members.rows, 40 * members.columns, [&](Index member) {
      T* nodes = members.row(member);
      Field psi = at_sea([](Index, Index) { return Vec<T>{}; });
      for (Index row = 0; row < sea_; ++row) {
        std::copy_n(nodes + (row + 1) * size_ + 1, sea_, psi.row(MARGIN + row));
      }
      psi = runge_kutta(psi, length, coefficients);
      for (Index row = 0; row < size_; ++row) {
        std::copy_n(psi.row(MARGIN + row - 1) - 1, size_, nodes + row * size_);
      }
    });
    return transposed(members);
  }

 private:
  // The sea's rows, with zeros around them for the coast. The column after a row's last is also
  // the one before the next row's first.
  using Field = Matrix<T>;
  static constexpr Index MARGIN = 2;  // rows: the coast, and one for its corners to reach into

  // The field whose vector at `offset` from its start, in that `row` of the sea, is `entry`.
  template <class Entry>
  Field at_sea(const Entry entry) const {
    Field field(sea_ + 2 * MARGIN, sea_ + 1);
    const Index sea = sea_, stride = field.stride();
    T* values = field.row(0);
    std::fill_n(values, MARGIN * stride, T(0));
    std::fill_n(field.row(MARGIN + sea), MARGIN * stride, T(0));
    const auto is_sea = lane_numbers<Vec<T>>() < T(sea % LANES<T>);
    for (Index row = 0; row < sea; ++row) {
      Index offset = (MARGIN + row) * stride;
      for (const Index last = offset + stride - LANES<T>; offset < last; offset += LANES<T>) {
        store(values + offset, entry(offset, row));
      }
      store(values + offset, is_sea ? entry(offset, row) : Vec<T>{});
    }
    return field;
  }

  Field runge_kutta(const Field& psi, T h, const Coefficients& coefficients) const {
    const auto stage = [&](const Field& k, T reach) {
      const T *x = psi.row(0), *slope = k.row(0);
      return tendency(at_sea([=](Index i, Index) { return load(x + i) + reach * load(slope + i); }),
                      coefficients);
    };
    const Field k1 = tendency(psi, coefficients);
    const Field k2 = stage(k1, h / 2), k3 = stage(k2, h / 2), k4 = stage(k3, h);
    return tabulate_like(psi, [&](Index r, Index c) {
      const Vec<T> middle = k2.chunk(r, c) + k3.chunk(r, c);
      return psi.chunk(r, c) + h / 6 * (k1.chunk(r, c) + T(2) * middle + k4.chunk(r, c));
    });
  }

  Field tendency(const Field& stream, const Coefficients& coefficients) const {
    const double cells = double(size_ - 1);
    const T beta = T(-cells / 2), wind = coefficients.wind;
    const T advection = coefficients.rossby * T(-std::pow(cells, 4) / 12);
    const T friction = coefficients.friction * T(-std::pow(cells, 6));
    const Field vorticity = laplacian(stream), curvature = laplacian(vorticity);
    const T *psi = stream.row(0), *zeta = vorticity.row(0), *curved = curvature.row(0);
    const T* profile = wind_profile_.row(0);
    const Index up = stream.stride();
    Field change = at_sea([=](Index i, Index row) __attribute__((always_inline)) {
      return beta * (load(psi + i + 1) - load(psi + i - 1)) - wind * profile[row] +
             advection * arakawa(psi + i, zeta + i, up) + friction * five_points(curved + i, up);
    });
    helmholtz_.solve(change.rows_from(MARGIN, sea_));
    return change;
  }

  Field laplacian(const Field& field) const {
    const T* values = field.row(0);
    return at_sea(
        [values, up = field.stride()](Index i, Index) { return five_points(values + i, up); });
  }

  static ENGSF_INLINE Vec<T> five_points(const T* a, Index up) {
    return load(a + 1) + load(a - 1) + load(a + up) + load(a - up) - T(4) * load(a);
  }

  // `_arakawa`, gathered by the neighbours of `b`. Those of `a` are named as on a compass.
  static ENGSF_INLINE Vec<T> arakawa(const T* a, const T* b, Index up) {
    const Vec<T> e = load(a + 1), ne = load(a + up + 1), n = load(a + up), nw = load(a + up - 1);
    const Vec<T> w = load(a - 1), sw = load(a - up - 1), s = load(a - up), se = load(a - up + 1);
    return load(b - 1) * ((n - s) + (nw - sw)) - load(b + 1) * ((n - s) + (ne - se)) +
           load(b + up) * ((e - w) + (ne - nw)) - load(b - up) * ((e - w) + (se - sw)) +
           load(b + up + 1) * (e - n) + load(b + up - 1) * (n - w) + load(b - up - 1) * (w - s) +
           load(b - up + 1) * (s - e);
  }

  Index size_, sea_;
  Helmholtz<T> helmholtz_;
  Vector<T> wind_profile_;
  Array<T> friction_, rossby_, wind_;
};

}  // namespace engsf
