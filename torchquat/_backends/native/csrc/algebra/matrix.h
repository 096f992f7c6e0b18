// A matrix of single entries: the right-hand factor of a product, whose entries are broadcast.
#pragma once

#include "algebra/quaternion.h"
#include "runtime/buffer.h"

namespace torchquat {

template <class Entry>
struct Matrix {
  Entry* data;
  Index rows, columns, row_stride, column_stride;

  Entry& operator()(Index i, Index j) const { return data[i * row_stride + j * column_stride]; }

  Matrix part(Index first_row, Index first_column, Index height, Index width) const {
    return {data + first_row * row_stride + first_column * column_stride, height, width, row_stride,
            column_stride};
  }

  Matrix transposed() const { return {data, columns, rows, column_stride, row_stride}; }

  // Both axes backwards, which makes a lower triangle an upper one.
  Matrix reversed() const {
    return {&(*this)(rows - 1, columns - 1), rows, columns, -row_stride, -column_stride};
  }
};

// Column by column, and not initialized.
template <class Entry>
struct OwnedMatrix : Matrix<Entry> {
  Buffer<Entry> buffer;

  OwnedMatrix(Index rows, Index columns)
      : Matrix<Entry>{nullptr, rows, columns, 1, rows | 1},  // odd, or columns share cache sets
        buffer(allocate<Entry>(rows | 1, columns)) {
    this->data = buffer.get();
  }
};

template <class T>
using Entries = OwnedMatrix<Quaternion<T>>;

template <class T>
Entries<T> adjoint(Matrix<Quaternion<T>> a) {
  Entries<T> result(a.columns, a.rows);
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < a.columns; ++j) result(j, i) = conjugate(a(i, j));
  }
  return result;
}

}  // namespace torchquat
