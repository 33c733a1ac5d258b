// The neighbour lists for each cycle and radius. Mirrors _loop/locality.py, which builds them.
#pragma once

#include "maths/localisation.hpp"

namespace engsf {

// As `Search` in _maths/radii/ladder.py. Its `step` is 0 in a cycle that tries no other radius.
template <class T>
struct Search {
  T step = 0, least = 0, most = 0;
  double axes = 1;
};

template <class T>
class Locality {
 public:
  explicit Locality(const Spec& spec) : moves_(spec.flag("moves")) {
    for (const Spec& lists : spec.parts("lists"))
      lists_.try_emplace({lists.whole("cycle"), lists.whole("rung")}, lists);
    if (!spec.has("ladder")) return;
    const Spec& ladder = spec.part("ladder");
    edges_ = ladder.array<T>("edges");
    steps_ = ladder.array<T>("steps");
    search_ = {0, T(ladder.number("least")), T(ladder.number("most")), ladder.number("axes")};
  }

  // Null for a global filter, and where Python has yet to build them.
  const Localisation<T>* at(Index cycle, T radius) const {
    const T *first = edges_.data, *last = edges_ ? first + edges_.shape[0] : first;
    const auto found =
        lists_.find({moves_ ? cycle : 0, std::lower_bound(first, last, radius) - first});
    return found == lists_.end() ? nullptr : &found->second;
  }

  bool is_ready(Index cycle, T radius) const { return !edges_ || at(cycle, radius); }

  Search<T> search(Index cycle) const {
    return {steps_ ? *steps_.at(cycle) : 0, search_.least, search_.most, search_.axes};
  }

 private:
  std::map<std::pair<Index, Index>, Localisation<T>> lists_;  // by cycle and rung
  bool moves_;
  Array<T> edges_, steps_;  // empty under a fixed radius
  Search<T> search_;
};

}  // namespace engsf
