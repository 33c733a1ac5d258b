// Matrix products and transposes.
#pragma once

#include "base/matrix.hpp"

namespace engsf {

// The part of a product's work that may be skipped.
enum class Known {
  nothing,
  lower_left,  // the left factor, as it enters the product, is lower triangular
  upper_left,  // or upper triangular
  symmetric,   // the result is, and only its upper triangle is wanted
};

namespace detail {

template <class E>
struct Strided {
  const E* data;
  Index rows, columns, row_step, column_step;
};

// The sums of `Rows × Chunks` chunks stay in registers while the inner index runs.
template <int Rows, int Chunks, class E>
void multiply_tile(const Strided<E>& left, const Matrix<E>& right, const Matrix<E>& result,
                   Index row, Index chunk, Index first, Index last) {
  Chunk<E> sums[Rows][Chunks];
  ENGSF_UNROLL
  for (int r = 0; r < Rows; ++r) {
    ENGSF_UNROLL
    for (int c = 0; c < Chunks; ++c) sums[r][c] = Chunk<E>{};
  }
  for (Index k = first; k < last; ++k) {
    const E* factors = left.data + row * left.row_step + k * left.column_step;
    ENGSF_UNROLL
    for (int r = 0; r < Rows; ++r) {
      ENGSF_UNROLL
      for (int c = 0; c < Chunks; ++c)
        sums[r][c] += factors[r * left.row_step] * right.chunk(k, chunk + c);
    }
  }
  ENGSF_UNROLL
  for (int r = 0; r < Rows; ++r) {
    ENGSF_UNROLL
    for (int c = 0; c < Chunks; ++c) result.chunk(row + r, chunk + c) = sums[r][c];
  }
}

template <int Rows, class E>
void multiply_rows(const Strided<E>& left, const Matrix<E>& right, const Matrix<E>& result,
                   Index row, Known known) {
  constexpr int WIDEST = REGISTERS == 32 ? 4 : 3;
  const Index first = known == Known::upper_left ? row : 0;
  const Index last = known == Known::lower_left ? row + Rows : left.columns;
  Index chunk = 0;
  if (known == Known::symmetric) {
    for (; chunk < row / CHUNK_WIDTH<E>; ++chunk) {
      for (int r = 0; r < Rows; ++r) result.chunk(row + r, chunk) = Chunk<E>{};
    }
  }
  for (; chunk + WIDEST <= result.chunks(); chunk += WIDEST) {
    multiply_tile<Rows, WIDEST>(left, right, result, row, chunk, first, last);
  }
  const Index rest = result.chunks() - chunk;
  if (rest == 1) multiply_tile<Rows, 1>(left, right, result, row, chunk, first, last);
  if (rest == 2) multiply_tile<Rows, 2>(left, right, result, row, chunk, first, last);
  if (rest == 3) multiply_tile<Rows, 3>(left, right, result, row, chunk, first, last);
}

template <class E>
Matrix<E> multiply(const Strided<E>& left, const Matrix<E>& right, Known known) {
  Matrix<E> result(left.rows, right.columns);
  parallel_for(left.rows / 4, 2 * left.columns * right.chunks(),
               [&](Index tile) { multiply_rows<4>(left, right, result, 4 * tile, known); });
  if (left.rows & 2) multiply_rows<2>(left, right, result, left.rows & ~3, known);
  if (left.rows & 1) multiply_rows<1>(left, right, result, left.rows - 1, known);
  return result;
}

}  // namespace detail

// `left right`
template <class E>
Matrix<E> product(const Matrix<E>& left, const Matrix<E>& right, Known known = Known::nothing) {
  return detail::multiply<E>({left.row(0), left.rows, left.columns, left.stride(), 1}, right,
                             known);
}

// `leftᵀ right`
template <class E>
Matrix<E> transposed_product(const Matrix<E>& left, const Matrix<E>& right,
                             Known known = Known::nothing) {
  return detail::multiply<E>({left.row(0), left.columns, left.rows, 1, left.stride()}, right,
                             known);
}

template <class E>
Matrix<E> transposed(const Matrix<E>& x) {
  constexpr Index WIDTH = CHUNK_WIDTH<E>;
  Matrix<E> result(x.columns, x.rows);
  for (Index across = 0; across < result.chunks(); ++across) {
    for (Index c = 0; c < x.chunks(); ++c) {
      Chunk<E> block[WIDTH];
      ENGSF_UNROLL
      for (Index i = 0; i < WIDTH; ++i)
        block[i] = across * WIDTH + i < x.rows ? x.chunk(across * WIDTH + i, c) : Chunk<E>{};
      if constexpr (WIDTH > 1) transpose_square(block);
      ENGSF_UNROLL
      for (Index i = 0; i < WIDTH; ++i) {
        if (c * WIDTH + i < x.columns) result.chunk(c * WIDTH + i, across) = block[i];
      }
    }
  }
  return result;
}

// `x v`
template <class E>
Vector<E> applied(const Matrix<E>& x, const Vector<E>& v) {
  return row_sums(x, [&](Index r, Index c) { return x.chunk(r, c) * v.part(c); });
}

}  // namespace engsf
