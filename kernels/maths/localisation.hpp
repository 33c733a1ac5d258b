// Update each domain from the observations near it. Mirrors `Localisation` in
// _maths/localisation.py, which builds the lists.
#pragma once

#include "base/spec.hpp"
#include "maths/cross_validation.hpp"

namespace engsf {

// `D` groups of `variables` (D × v), and the `indices` and `taper` (D × k) of their observations.
template <class T>
struct Domains {
  Array<int64_t> variables, indices;
  Array<T> taper;

  Domains() = default;
  explicit Domains(const Spec& spec)
      : variables(spec.array<int64_t>("variables")),
        indices(spec.array<int64_t>("indices")),
        taper(spec.array<T>("taper")) {}

  Index count() const { return variables.shape[0]; }
};

// One domain for each lane of `E`, from `first` on. Spare lanes repeat the last domain.
template <class E>
class Bundle {
  using T = Scalar<E>;
  static constexpr bool IS_SINGLE = std::is_arithmetic_v<E>;

 public:
  static constexpr Index SIZE = sizeof(E) / sizeof(T);

  Bundle(const Domains<T>& domains, Index first, Index dim)
      : domains_(domains), dim_(dim), scale_(domains.indices.shape[1]) {
    for (Index lane = 0; lane < SIZE; ++lane)
      numbers_[lane] = std::min(first + lane, domains.count() - 1);
    for (Index k = 0; k < scale_.size(); ++k) {
      scale_[k] = square_root(per_lane([&](Index domain) { return domains.taper.at(domain)[k]; }));
    }
  }

  // The domains' rows of `x`, which holds one or more copies of the state.
  Matrix<E> variables(const Matrix<T>& x) const {
    const Index count = x.rows / dim_ * domains_.variables.shape[1];
    return gather(x, count, [&](Index domain, Index slot) { return variable(domain, slot); });
  }

  Matrix<E> observations(const Matrix<T>& x) const {
    return gather(x, scale_.size(),
                  [&](Index domain, Index k) { return domains_.indices.at(domain)[k]; });
  }

  // The observations' rows, scaled by √taper.
  Matrix<E> tapered(const Matrix<T>& x) const {
    Matrix<E> rows = observations(x);
    assign(rows, [&](Index r, Index c) { return scale_[r] * rows.chunk(r, c); });
    return rows;
  }
  Vector<E> tapered(const Vector<T>& x) const {
    Vector<E> result(scale_.size());
    for (Index k = 0; k < result.size(); ++k) {
      result[k] =
          scale_[k] * per_lane([&](Index domain) { return x[domains_.indices.at(domain)[k]]; });
    }
    return result;
  }

  // The observations' taper, to a positive `power`.
  Vector<E> taper(T power) const {
    return tabulate_like(scale_, [&](Index, Index c) {
      const Chunk<E> root = scale_.part(c), one = splat<Chunk<E>>(T(1));
      return root > 0 ? exponential(2 * power * logarithm(root > 0 ? root : one)) : Chunk<E>{};
    });
  }

  // The reverse of `variables`.
  void scatter(const Matrix<E>& local, const Matrix<T>& x) const {
    for (Index slot = 0; slot < local.rows; ++slot) {
      T* targets[SIZE];
      for (Index lane = 0; lane < SIZE; ++lane)
        targets[lane] = x.row(variable(numbers_[lane], slot));
      for (Index c = 0; c < x.chunks(); ++c) {
        Vec<T> block[SIZE];
        ENGSF_UNROLL
        for (Index i = 0; i < SIZE; ++i)
          block[i] = c * SIZE + i < local.chunks() ? local.chunk(slot, c * SIZE + i) : Vec<T>{};
        if constexpr (!IS_SINGLE) transpose_square(block);
        ENGSF_UNROLL
        for (Index lane = 0; lane < SIZE; ++lane) store(targets[lane] + c * LANES<T>, block[lane]);
      }
    }
  }

 private:
  Index variable(Index domain, Index slot) const {
    const Index size = domains_.variables.shape[1];
    return slot / size * dim_ + domains_.variables.at(domain)[slot % size];
  }

  template <class Value>
  E per_lane(const Value& value) const {
    T lanes[SIZE];
    for (Index lane = 0; lane < SIZE; ++lane) lanes[lane] = value(numbers_[lane]);
    E result;
    std::memcpy(&result, lanes, sizeof result);
    return result;
  }

  template <class RowOf>
  Matrix<E> gather(const Matrix<T>& x, Index count, const RowOf& row_of) const {
    Matrix<E> local(count, x.columns);
    for (Index slot = 0; slot < count; ++slot) {
      const T* sources[SIZE];
      for (Index lane = 0; lane < SIZE; ++lane) sources[lane] = x.row(row_of(numbers_[lane], slot));
      for (Index c = 0; c < x.chunks(); ++c) {
        Vec<T> block[SIZE];
        ENGSF_UNROLL
        for (Index lane = 0; lane < SIZE; ++lane) block[lane] = load(sources[lane] + c * LANES<T>);
        if constexpr (!IS_SINGLE) transpose_square(block);
        ENGSF_UNROLL
        for (Index i = 0; i < SIZE; ++i) {
          if (c * SIZE + i < local.chunks()) local.chunk(slot, c * SIZE + i) = block[i];
        }
      }
    }
    return local;
  }

  const Domains<T>& domains_;
  Index dim_, numbers_[SIZE];
  Vector<E> scale_;
};

// `body(bundle)` for all `domains` of a state of `dim` variables. Lanes run over the domains,
// unless there are few, or so large that a bundle of them would not fit in cache.
template <class T, class Body>
void for_bundles(const Domains<T>& domains, Index dim, Index members, const Body& body) {
  const Index size = members * (domains.indices.shape[1] + domains.variables.shape[1]);
  const auto run = [&](auto* lanes) {
    using Local = Bundle<std::remove_pointer_t<decltype(lanes)>>;
    parallel_for((domains.count() + Local::SIZE - 1) / Local::SIZE, 32 * size,
                 [&](Index bundle) { body(Local(domains, bundle * Local::SIZE, dim)); });
  };
  if (2 * domains.count() <= LANES<T> || size * VECTOR_BYTES > 1 << 18) {
    run(static_cast<T*>(nullptr));
  } else {
    run(static_cast<Vec<T>*>(nullptr));
  }
}

template <class T>
struct Localisation {
  std::vector<Domains<T>> groups;
  Domains<T> predecessors;  // each observation as a domain of one variable
  Domains<T> sample;        // on which a radius is tried
  T radius;
  bool has_parameters;  // the last group, which has no position

  explicit Localisation(const Spec& spec)
      : predecessors(spec.part("predecessors")),
        sample(spec.has("sample") ? Domains<T>(spec.part("sample")) : Domains<T>{}),
        radius(T(spec.number("radius"))),
        has_parameters(spec.flag("has_parameters")) {
    for (const Spec& group : spec.parts("groups")) groups.emplace_back(group);
  }

  // Whether `domains` get `cross_validated` for their update.
  bool validates(const Domains<T>& domains, Index members) const {
    return has_parameters && &domains == &groups.back() &&
           predecessors.count() > OBSERVATIONS_PER_MEMBER * members;
  }

  // Run `update(a, z, innovation, shared...)` on every domain.
  template <class Update, class... Shared>
  Matrix<T> map(Index dim, const Update& update, const Matrix<T>& a, const Matrix<T>& z,
                const Vector<T>& innovation, const Shared&... shared) const {
    Matrix<T> result(a.rows, a.columns);
    for (const Domains<T>& domains : groups) {
      if (validates(domains, a.columns)) {
        const Bundle<T> parameters(domains, 0, dim);
        parameters.scatter(cross_validated(parameters.variables(a), z, innovation), result);
        continue;
      }
      for_bundles(domains, dim, a.columns, [&](const auto& bundle) {
        bundle.scatter(update(bundle.variables(a), bundle.tapered(z), bundle.tapered(innovation),
                              bundle.observations(shared)...),
                       result);
      });
    }
    return result;
  }

  // `visit(variable)` for those that are not `inflatable`: out of reach of `y`, or cross-validated.
  template <class Visit>
  void for_uninflated(const T* y, Index members, const Visit& visit) const {
    for (const Domains<T>& domains : groups) {
      for (Index d = 0; d < domains.count(); ++d) {
        bool is_informed = false;
        for (Index k = 0; k < domains.indices.shape[1] && !is_informed; ++k) {
          is_informed = domains.taper.at(d)[k] > 0 && !std::isnan(y[domains.indices.at(d)[k]]);
        }
        if (is_informed && !validates(domains, members)) continue;
        for (Index slot = 0; slot < domains.variables.shape[1]; ++slot)
          visit(domains.variables.at(d)[slot]);
      }
    }
  }
};

}  // namespace engsf
