// Matrices, and elementwise work on them.
//
// An ensemble is the transpose of Python's: a row for each variable and a column for each member.
// The entries `E` are numbers `T`, and then the lanes run along a row; or they are `Vec<T>`, and
// then each lane is a matrix of its own, such as one domain's. The same code serves both.
#pragma once

#include "base/memory.hpp"
#include "base/threads.hpp"
#include "base/vector.hpp"

namespace engsf {

// A row is a run of chunks, each one register. The last is padded with lanes of no meaning.
template <class E>
using Chunk = Vec<Scalar<E>>;
template <class E>
constexpr Index CHUNK_WIDTH = sizeof(Chunk<E>) / sizeof(E);

template <class E>
constexpr Index chunks_in(Index columns) {
  return (columns + CHUNK_WIDTH<E> - 1) / CHUNK_WIDTH<E>;
}

// It owns its entries, unless it is a view of another's. Like a pointer's, its `const` is shallow.
template <class E>
class Matrix {
 public:
  Index rows = 0, columns = 0;

  Matrix() = default;
  Matrix(Index rows, Index columns)
      : rows(rows),
        columns(columns),
        stride_(chunks_in<E>(columns) * CHUNK_WIDTH<E>),
        block_(rows * stride_ * sizeof(E)),
        data_(static_cast<E*>(block_.data())) {}

  Index chunks() const { return chunks_in<E>(columns); }
  Index stride() const { return stride_; }
  E* row(Index r) const { return data_ + r * stride_; }
  E& operator()(Index r, Index column) const { return row(r)[column]; }
  Chunk<E>& chunk(Index r, Index c) const { return reinterpret_cast<Chunk<E>*>(row(r))[c]; }

  Matrix view() const { return rows_from(0, rows); }
  Matrix rows_from(Index first, Index count) const { return {count, columns, stride_, row(first)}; }
  // `first` must start a chunk.
  Matrix columns_from(Index first, Index count) const {
    return {rows, count, stride_, data_ + first};
  }

 private:
  Matrix(Index rows, Index columns, Index stride, E* data)
      : rows(rows), columns(columns), stride_(stride), data_(data) {}

  Index stride_ = 0;
  Block block_;
  E* data_ = nullptr;
};

// One number for each variable, or for each member.
template <class E>
struct Vector : Matrix<E> {
  Vector() = default;
  explicit Vector(Index size) : Matrix<E>(1, size) {
    if (size) this->chunk(0, this->chunks() - 1) = Chunk<E>{};
  }
  Vector(Matrix<E> row) : Matrix<E>(std::move(row)) {}

  Index size() const { return this->columns; }
  E& operator[](Index i) const { return this->row(0)[i]; }
  Chunk<E>& part(Index c) const { return this->chunk(0, c); }
};

// Set each chunk to `entry(row, chunk)`.
template <class E, class Entry>
void assign(const Matrix<E>& target, const Entry& entry) {
  const Index chunks = target.chunks();
  parallel_for(target.rows, 2 * chunks, [&](Index r) {
    for (Index c = 0; c < chunks; ++c) target.chunk(r, c) = entry(r, c);
  });
}

template <class E, class Entry>
Matrix<E> tabulate(Index rows, Index columns, const Entry& entry) {
  Matrix<E> result(rows, columns);
  assign(result, entry);
  return result;
}

template <class E, class Entry>
Matrix<E> tabulate_like(const Matrix<E>& like, const Entry& entry) {
  return tabulate<E>(like.rows, like.columns, entry);
}

template <class E>
Matrix<E> filled(Index rows, Index columns, Scalar<E> value) {
  return tabulate<E>(rows, columns, [value](Index, Index) { return splat<Chunk<E>>(value); });
}

template <class E>
void copy_into(const Matrix<E>& target, const Matrix<E>& source) {
  assign(target, [&](Index r, Index c) { return source.chunk(r, c); });
}

template <class E>
Matrix<E> copy(const Matrix<E>& x) {
  Matrix<E> result(x.rows, x.columns);
  copy_into(result, x);
  return result;
}

template <class E>
Vector<E> copy(const Vector<E>& x) {
  return copy(static_cast<const Matrix<E>&>(x));
}

// The rows of `top`, then those of `bottom`.
template <class E>
Matrix<E> stacked(const Matrix<E>& top, const Matrix<E>& bottom) {
  Matrix<E> result(top.rows + bottom.rows, top.columns);
  copy_into(result.rows_from(0, top.rows), top);
  copy_into(result.rows_from(top.rows, bottom.rows), bottom);
  return result;
}

// From and to rows without padding, as torch stores them.
template <class T>
Matrix<T> read_matrix(const T* source, Index rows, Index columns) {
  Matrix<T> result(rows, columns);
  parallel_for(rows, 4 * result.chunks(), [&](Index r) {
    result.chunk(r, result.chunks() - 1) = Vec<T>{};
    std::copy_n(source + r * columns, columns, result.row(r));
  });
  return result;
}
template <class T>
void write_matrix(T* target, const Matrix<T>& x) {
  parallel_for(x.rows, 4 * x.chunks(),
               [&](Index r) { std::copy_n(x.row(r), x.columns, target + r * x.columns); });
}

template <class E>
Matrix<E> operator+(const Matrix<E>& x, const Matrix<E>& y) {
  return tabulate_like(x, [&](Index r, Index c) { return x.chunk(r, c) + y.chunk(r, c); });
}
template <class E>
Matrix<E> operator-(const Matrix<E>& x, const Matrix<E>& y) {
  return tabulate_like(x, [&](Index r, Index c) { return x.chunk(r, c) - y.chunk(r, c); });
}
template <class E>
Matrix<E> operator*(Scalar<E> factor, const Matrix<E>& x) {
  return tabulate_like(x, [&x, factor](Index r, Index c) { return factor * x.chunk(r, c); });
}

// `offsets + factor · x`, with an offset for each row.
template <class E>
Matrix<E> shifted(const Vector<E>& offsets, const Matrix<E>& x, Scalar<E> factor = 1) {
  return tabulate_like(
      x, [&, factor](Index r, Index c) { return offsets[r] + factor * x.chunk(r, c); });
}

// Each row of `x` times its own factor.
template <class E>
Matrix<E> rows_scaled(const Vector<E>& factors, const Matrix<E>& x) {
  return tabulate_like(x, [&](Index r, Index c) { return factors[r] * x.chunk(r, c); });
}

template <class E>
Vector<E> square_roots(const Vector<E>& x) {
  return tabulate_like(x, [&](Index, Index c) { return square_root(x.part(c)); });
}

// Combine `entry(chunk)` along a row of `columns`, leaving out the padding.
template <class E, class Entry, class Combine>
ENGSF_INLINE __attribute__((flatten)) E fold_row(Index columns, Scalar<E> neutral,
                                                 const Entry& entry, Combine combine) {
  using V = Chunk<E>;
  const Index last = chunks_in<E>(columns) - 1;
  V total = entry(last);
  if constexpr (std::is_arithmetic_v<E>) {
    total = lane_numbers<V>() < E(columns - last * CHUNK_WIDTH<E>) ? total : splat<V>(neutral);
  }
  Index c = 0;
  if constexpr (std::is_arithmetic_v<E>) {  // a long row would wait for each result in turn
    for (; c + 4 <= last; c += 4) {
      const V first = combine(entry(c), entry(c + 1)), second = combine(entry(c + 2), entry(c + 3));
      total = combine(total, combine(first, second));
    }
  }
  for (; c < last; ++c) total = combine(total, entry(c));
  if constexpr (std::is_arithmetic_v<E>) {
    return fold_lanes(total, combine);
  } else {
    return total;
  }
}

template <class E, class Entry>
ENGSF_INLINE E sum_along(Index columns, const Entry& entry) {
  return fold_row<E>(columns, 0, entry, [](Chunk<E> x, Chunk<E> y) { return x + y; });
}

template <class E>
E largest(const Vector<E>& x) {
  const auto larger = [](Chunk<E> a, Chunk<E> b) { return at_least(a, b); };
  return fold_row<E>(x.size(), -INFINITE<Scalar<E>>, [&](Index c) { return x.part(c); }, larger);
}

template <class E>
E smallest(const Vector<E>& x) {
  const auto smaller = [](Chunk<E> a, Chunk<E> b) { return at_most(a, b); };
  return fold_row<E>(x.size(), INFINITE<Scalar<E>>, [&](Index c) { return x.part(c); }, smaller);
}

// For each row of `like`, the sum of `entry(row, chunk)`.
template <class E, class Entry>
Vector<E> row_sums(const Matrix<E>& like, const Entry& entry) {
  Vector<E> sums(like.rows);
  parallel_for(like.rows, 2 * like.chunks() + 4, [&](Index r) {
    sums[r] = sum_along<E>(like.columns, [&](Index c) { return entry(r, c); });
  });
  return sums;
}

template <class E>
Vector<E> row_squares(const Matrix<E>& x) {
  return row_sums(x, [&](Index r, Index c) { return square(x.chunk(r, c)); });
}

// For each column of `like`, the sum of `entry(row, chunk)`.
template <class E, class Entry>
Vector<E> column_sums(const Matrix<E>& like, const Entry& entry) {
  return tabulate<E>(1, like.columns, [&](Index, Index c) {
    Chunk<E> sum{};
    for (Index r = 0; r < like.rows; ++r) sum += entry(r, c);
    return sum;
  });
}

template <class E>
Vector<E> column_squares(const Matrix<E>& x) {
  return column_sums(x, [&](Index r, Index c) { return square(x.chunk(r, c)); });
}

}  // namespace engsf
