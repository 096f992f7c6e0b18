// A matrix in torch's memory, in any layout, and the ways between it and panels.
#pragma once

#include "algebra/panel.h"

namespace torchquat {

template <class T>
struct Strided {
  T* data;
  Index rows, columns, row_stride, column_stride, component_stride;
  int first_component;  // 1 for a pure matrix, which stores x, y and z alone
  T factor = 1;         // multiplies whatever is read or written
  T vector_sign = 1;    // -1 conjugates it

  // One item of (batch, rows, columns, 3 or 4).
  Strided(const Array& array, Index item)
      : data(array.item<T>(item)),
        rows(array.size[1]),
        columns(array.size[2]),
        row_stride(array.stride[1]),
        column_stride(array.stride[2]),
        component_stride(array.stride[3]),
        first_component(4 - int(array.size[3])) {}

  bool is_pure() const { return first_component == 1; }

  Strided adjoint() const {
    Strided result = *this;
    std::swap(result.rows, result.columns);
    std::swap(result.row_stride, result.column_stride);
    result.vector_sign = -vector_sign;
    return result;
  }

  Strided times(T more) const {
    Strided result = *this;
    result.factor *= more;
    return result;
  }

  Strided row_range(Index begin, Index end) const {
    Strided result = *this;
    result.data += begin * row_stride;
    result.rows = std::min(end, rows) - begin;
    return result;
  }

  Strided column_range(Index begin, Index end) const {
    return adjoint().row_range(begin, end).adjoint();
  }

  Strided block_range(Index begin, Index end) const {
    return row_range(begin * lanes<T>, end * lanes<T>);
  }

  T* address(Index i, Index j, int c) const {
    return data + i * row_stride + j * column_stride + (c - first_component) * component_stride;
  }

  T factor_of(int c) const { return c == 0 ? factor : factor * vector_sign; }

  template <class V>
  TORCHQUAT_INLINE Quaternion<V> converted(const Quaternion<V>& q) const {
    const T signed_factor = factor * vector_sign;
    return {q.w * factor, q.x * signed_factor, q.y * signed_factor, q.z * signed_factor};
  }

  TORCHQUAT_INLINE Quaternion<T> get(Index i, Index j) const {
    const T w = is_pure() ? T(0) : *address(i, j, 0);
    return converted(Quaternion<T>{w, *address(i, j, 1), *address(i, j, 2), *address(i, j, 3)});
  }

  TORCHQUAT_INLINE void set(Index i, Index j, Quaternion<T> q) const {
    q = converted(q);
    if (!is_pure()) *address(i, j, 0) = q.w;
    *address(i, j, 1) = q.x;
    *address(i, j, 2) = q.y;
    *address(i, j, 3) = q.z;
  }

  bool is_interleaved_along(Index stride) const {
    return stride == 4 && component_stride == 1 && !is_pure();
  }
};

// The transpose of a square whose rows lie `stride` apart. Those past `count` are zero.
template <class T>
TORCHQUAT_INLINE void load_transposed(const T* row, Index stride, Index count,
                                      Vector<T> (&square)[lanes<T>]) {
  TORCHQUAT_UNROLL
  for (int i = 0; i < lanes<T>; ++i) {
    square[i] = i < count ? load(row) : Vector<T>();
    if (i + 1 < count) row += stride;
  }
  transpose(square);
}

// Fills one block of `panel`. Each layout has its own way, and what that leaves goes one by one.
template <class T>
void read_block(const Strided<T> a, const Panel<T> panel) {
  constexpr int n = lanes<T>;
  Index j = 0;
  Vector<T> square[n];
  if (a.row_stride == 1) {
    for (; j < a.columns; ++j) {
      const auto plane = [&](int c) __attribute__((always_inline)) {
        return gather<T>(a.address(0, j, c), 1, a.rows);
      };
      panel(0, j) =
          a.converted(Pack<T>{a.is_pure() ? Vector<T>() : plane(0), plane(1), plane(2), plane(3)});
    }
  } else if (a.rows == n && a.is_interleaved_along(a.row_stride)) {
    for (; j < a.columns; ++j) panel(0, j) = a.converted(load_pack(a.address(0, j, 0)));
  } else if (n >= 4 && a.is_interleaved_along(a.column_stride)) {
    while (j < a.columns && n / 4 <= a.columns) {
      j = std::min(j, a.columns - n / 4);  // the last square overlaps the one before
      load_transposed(a.address(0, j, 0), a.row_stride, a.rows, square);
      TORCHQUAT_UNROLL
      for (int t = 0; t + 3 < n; t += 4) {
        panel(0, j++) =
            a.converted(Pack<T>{square[t], square[t + 1], square[t + 2], square[t + 3]});
      }
    }
  } else if (a.column_stride == 1 && a.columns >= n) {
    for (; j < a.columns; j += n) {
      j = std::min(j, a.columns - n);
      for (int t = 0; t < n && a.is_pure(); ++t) panel(0, j + t).w = Vector<T>();
      for (int c = a.first_component; c < 4; ++c) {
        load_transposed(a.address(0, j, c), a.row_stride, a.rows, square);
        Vector<T>* to = &panel(0, j).w + c;
        TORCHQUAT_UNROLL
        for (int t = 0; t < n; ++t) to[4 * t * panel.column_stride] = square[t] * a.factor_of(c);
      }
    }
  }
  for (; j < a.columns; ++j) {
    const auto plane = [&](int c) { return gather<T>(a.address(0, j, c), a.row_stride, a.rows); };
    panel(0, j) =
        a.converted(Pack<T>{a.is_pure() ? Vector<T>() : plane(0), plane(1), plane(2), plane(3)});
  }
}

template <class T>
void write_block(const Panel<T> panel, const Strided<T> a) {
  constexpr int n = lanes<T>;
  Index j = 0;
  if (a.row_stride == 1) {
    for (; j < a.columns; ++j) {
      Pack<T> pack = a.converted(panel(0, j));
      TORCHQUAT_UNROLL
      for (int c = 0; c < 4; ++c) {
        if (c >= a.first_component) scatter(pack[c], a.address(0, j, c), 1, a.rows);
      }
    }
  } else if (a.rows == n && a.is_interleaved_along(a.row_stride)) {
    for (; j < a.columns; ++j) store_pack(a.converted(panel(0, j)), a.address(0, j, 0));
  } else if (n >= 4 && a.is_interleaved_along(a.column_stride)) {
    for (; j < a.columns && n / 4 <= a.columns; j += n / 4) {
      j = std::min(j, a.columns - n / 4);
      Vector<T> square[n] = {};
      TORCHQUAT_UNROLL
      for (int t = 0; t < n; ++t) square[t] = a.converted(panel(0, j + t / 4))[t % 4];
      transpose(square);
      for (Index i = 0; i < a.rows; ++i) store(square[i], a.address(i, j, 0));
    }
  }
  for (; j < a.columns; ++j) {
    Pack<T> pack = a.converted(panel(0, j));
    for (int c = a.first_component; c < 4; ++c)
      scatter(pack[c], a.address(0, j, c), a.row_stride, a.rows);
  }
}

// Calls visit(piece of a, piece of panel) on each block. A long one goes in parts, between which
// the call can be interrupted.
template <class T, class F>
void for_blocks(Strided<T> a, Panel<T> panel, const F& visit) {
  constexpr Index width = 1 << 12;
  for (Index j = 0; j < a.columns; j += width) {
    const Strided<T> part = a.column_range(j, j + width);
    const Panel<T> columns = panel.column_range(j, j + part.columns);
    for_each(panel.blocks(), part.columns,
             [&](Index b) { visit(part.block_range(b, b + 1), columns.block_range(b, b + 1)); });
  }
}

template <class T>
void read(Strided<T> a, Panel<T> panel) {
  for_blocks(a, panel, [](Strided<T> from, Panel<T> to) { read_block(from, to); });
}

template <class T>
OwnedPanel<T> read(Strided<T> a, Order order = Order::by_blocks) {
  OwnedPanel<T> panel(a.rows, a.columns, order);
  read(a, panel);
  return panel;
}

template <class T>
void write(Panel<T> panel, Strided<T> a) {
  for_blocks(a, panel, [](Strided<T> to, Panel<T> from) { write_block(from, to); });
}

// Calls visit(panel, first_row, first_column) on copies of the pieces of a matrix, one by one.
template <class T, class F>
void for_pieces(Strided<T> a, const F& visit) {
  constexpr Index height = 64, width = 64;
  OwnedPanel<T> copy(std::min(a.rows, height), std::min(a.columns, width));
  for (Index j = 0; j < a.columns; j += width) {
    for (Index i = 0; i < a.rows; i += height) {
      const Strided<T> source = a.row_range(i, i + height).column_range(j, j + width);
      Panel<T> piece = copy.column_range(0, source.columns);
      piece.rows = source.rows;
      read(source, piece);
      visit(piece, i, j);
    }
  }
}

template <class T>
void copy(Strided<T> a, Strided<T> out) {
  for_pieces(a, [&](Panel<T> piece, Index i, Index j) {
    write(piece, out.row_range(i, i + piece.rows).column_range(j, j + piece.columns));
  });
}

template <class T>
void fill(Strided<T> out, T value) {
  for_each(out.rows, out.columns / lanes<T>, [&](Index i) {
    for (int c = out.first_component; c < 4; ++c) {
      T* const row = out.address(i, 0, c);
      if (out.column_stride == 1) {
        std::fill_n(row, out.columns, value);
      } else {
        for (Index j = 0; j < out.columns; ++j) row[j * out.column_stride] = value;
      }
    }
  });
}

// The given columns, which may be widened from float to double on the way.
template <class T, class Stored>
void read_columns(Strided<Stored> a, const Indices& columns, Panel<T> panel) {
  for_each(panel.blocks(), 4 * panel.columns, [&](Index b) {
    const Strided<Stored> block = a.row_range(b * lanes<T>, (b + 1) * lanes<T>);
    for (Index j = 0; j < panel.columns && block.is_pure(); ++j) panel(b, j).w = Vector<T>();
    for (int c = block.first_component; c < 4; ++c) {
      const T factor = block.factor_of(c);
      for (Index j = 0; j < panel.columns; ++j)
        panel(b, j)[c] =
            gather<T>(block.address(0, columns[j], c), block.row_stride, block.rows) * factor;
    }
  });
}

// out[:, columns] += update. Indices may repeat.
template <class T>
void add_to_columns(Panel<T> update, const Indices& columns, Strided<T> out) {
  for_each(update.blocks(), 4 * update.columns, [&](Index b) {
    const Strided<T> block = out.block_range(b, b + 1);
    for (int c = block.first_component; c < 4; ++c) {
      for (Index j = 0; j < update.columns; ++j) {
        const Vector<T> change = update(b, j)[c] * block.factor_of(c);
        T* const numbers = block.address(0, columns[j], c);
        if (block.row_stride == 1) {
          scatter(gather<T>(numbers, 1, block.rows) + change, numbers, 1, block.rows);
        } else {
          for (Index i = 0; i < block.rows; ++i) numbers[i * block.row_stride] += change[i];
        }
      }
    }
  });
}

// The panel of a[rows], or of a[rows][:, columns].
template <class T, class Stored>
void read_rows(Strided<Stored> a, const Indices& rows, Panel<T> panel,
               const Indices* columns = nullptr) {
  panel.from_row(rows.size()).clear();
  for_each(panel.blocks(), 4 * panel.columns, [&](Index b) {
    for (Index i = b * lanes<T>; i < std::min(panel.rows, (b + 1) * lanes<T>); ++i) {
      for (Index j = 0; j < panel.columns; ++j) {
        const Quaternion<Stored> q = a.get(rows[i], columns ? (*columns)[j] : j);
        panel.set(i, j, {q.w, q.x, q.y, q.z});
      }
    }
  });
}

}  // namespace torchquat
