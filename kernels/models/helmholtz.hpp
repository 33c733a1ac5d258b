// Solves Δψ - froude·ψ = q on a square with ψ = 0 around it, as `_stream_function` does.
//
// A sine transform along x leaves a tridiagonal system along y for each mode, and lanes run over
// the modes. Every sine is even or odd about the middle of a row, so folding the rows there halves
// the transform's work.
#pragma once

#include "maths/products.hpp"

namespace engsf {

template <class T>
class Helmholtz {
 public:
  // `sea` is the number of unknowns along a side.
  Helmholtz(Index sea, double froude) : even_(sea, froude, 1), odd_(sea, froude, 2) {}

  // Replaces q by ψ in the `sea × sea` of `field`.
  void solve(const Matrix<T>& field) const {
    const Index last = field.rows - 1, half = last / 2 + 1;
    Matrix<T> even(field.rows, half), odd(field.rows, half);
    for (Index row = 0; row <= last; ++row) {
      const T* __restrict q = field.row(row);
      T* __restrict sum = even.row(row), * __restrict difference = odd.row(row);
      for (Index i = 0; i < half; ++i) {
        sum[i] = q[i] + q[last - i];
        difference[i] = q[i] - q[last - i];
      }
    }
    even = even_.solve(even);
    odd = odd_.solve(odd);
    for (Index row = 0; row <= last; ++row) {
      T* __restrict psi = field.row(row);
      const T* __restrict a = even.row(row), * __restrict b = odd.row(row);
      for (Index i = 0; i < half; ++i) psi[last - i] = a[i] - b[i];
      for (Index i = 0; i < half; ++i) psi[i] = a[i] + b[i];
    }
  }

 private:
  // The sines with `first`, `first + 2`, ... half waves.
  struct Modes {
    Matrix<T> analysis, synthesis, pivots;

    Modes(Index sea, double froude, Index first) {
      const Index half = (sea + 1) / 2, count = (sea - first) / 2 + 1;
      const double cells = double(sea + 1);
      analysis = filled<T>(half, count, 0);
      pivots = filled<T>(sea, count, 0);
      synthesis = filled<T>(count, half, 0);
      for (Index mode = 0; mode < count; ++mode) {
        const double angle = PI * double(first + 2 * mode) / cells;
        for (Index node = 0; node < half; ++node) {
          const double sine = std::sin(angle * double(node + 1));
          const double copies = 2 * node + 1 == sea ? 2 : 1;  // folding doubles the middle node
          analysis(node, mode) = T(2 * sine / (copies * cells * cells * cells));
          synthesis(mode, node) = T(sine);
        }
        const double diagonal = 2 * std::cos(angle) - 4 - froude / (cells * cells);
        double pivot = 0;
        for (Index row = 0; row < sea; ++row) pivots(row, mode) = T(pivot = 1 / (diagonal - pivot));
      }
    }

    // Thomas's algorithm, between the two transforms. The systems have ones beside the diagonal.
    Matrix<T> solve(const Matrix<T>& folded) const {
      const Matrix<T> x = product(folded, analysis);
      for (Index c = 0; c < x.chunks(); ++c) {
        Vec<T> neighbour{};
        for (Index row = 0; row < x.rows; ++row) {
          x.chunk(row, c) = neighbour = (x.chunk(row, c) - neighbour) * pivots.chunk(row, c);
        }
        for (Index row = x.rows - 2; row >= 0; --row) {
          x.chunk(row, c) = neighbour = x.chunk(row, c) - pivots.chunk(row, c) * neighbour;
        }
      }
      return product(x, synthesis);
    }
  };

  Modes even_, odd_;
};

}  // namespace engsf
