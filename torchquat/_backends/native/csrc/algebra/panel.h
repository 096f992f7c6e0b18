// A matrix whose lanes run across its rows. A *block* is as many rows as there are lanes, so each
// block and column has one pack. The lanes past the last row hold zeros.
#pragma once

#include "algebra/matrix.h"
#include "runtime/array.h"

namespace torchquat {

// A view, like std::span: the entries of a const one can still change.
template <class T>
struct Panel {
  Pack<T>* data;
  Index rows, columns, block_stride, column_stride;

  Index blocks() const { return divide_up(rows, lanes<T>); }

  Pack<T>& operator()(Index block, Index j) const {
    return data[block * block_stride + j * column_stride];
  }

  Quaternion<T> get(Index i, Index j) const {
    return get_lane((*this)(std::uint64_t(i) / lanes<T>, j), std::uint64_t(i) % lanes<T>);
  }

  void set(Index i, Index j, const Quaternion<T>& q) const {
    set_lane((*this)(std::uint64_t(i) / lanes<T>, j), std::uint64_t(i) % lanes<T>, q);
  }

  Panel column_range(Index begin, Index end) const {
    return {data + begin * column_stride, rows, end - begin, block_stride, column_stride};
  }

  Panel column(Index j) const { return column_range(j, j + 1); }

  Panel block_range(Index begin, Index end) const {
    const Index height = std::min(rows, end * lanes<T>) - begin * lanes<T>;
    return {data + begin * block_stride, height, columns, block_stride, column_stride};
  }

  // From the block that holds row i.
  Panel from_row(Index i) const { return block_range(i / lanes<T>, blocks()); }

  Panel reversed_columns() const {
    return {data + (columns - 1) * column_stride, rows, columns, block_stride, -column_stride};
  }

  // Calls visit(pack, block, column), in the order of memory.
  template <class F>
  void for_packs(const F& visit) const {
    const Panel self = *this;
    const Index count = blocks();
    if (block_stride < column_stride) {
      for (Index j = 0; j < self.columns; ++j) {
        for (Index b = 0; b < count; ++b) visit(self(b, j), b, j);
      }
    } else {
      for (Index b = 0; b < count; ++b) {
        for (Index j = 0; j < self.columns; ++j) visit(self(b, j), b, j);
      }
    }
  }

  void clear() const {
    for_packs([](Pack<T>& pack, Index, Index) { pack = Pack<T>(); });
  }

  void clear_above(Index row) const {
    block_range(0, row / lanes<T>).clear();
    for (Index j = 0; j < columns; ++j) {
      for (Index i = row / lanes<T> * lanes<T>; i < row; ++i) set(i, j, {});
    }
  }
  void assign(Panel source) const {
    for_packs([&](Pack<T>& pack, Index b, Index j) { pack = source(b, j); });
  }

  void add(Panel other) const {
    for_packs([&](Pack<T>& pack, Index b, Index j) { pack = pack + other(b, j); });
  }

  void subtract(Panel other) const {
    for_packs([&](Pack<T>& pack, Index b, Index j) { pack = pack - other(b, j); });
  }

  template <class Factor>
  void scale(Factor factor) const {
    for_packs([factor](Pack<T>& pack, Index, Index) { pack = pack * factor; });
  }

  void set_identity(T weight = 1) const {
    clear();
    for (Index j = 0; j < std::min(rows, columns); ++j) set(j, j, one<T> * weight);
  }

  void swap_columns(Index first, Index second) const {
    if (first == second) return;
    for (Index b = 0; b < blocks(); ++b) std::swap((*this)(b, first), (*this)(b, second));
  }

  void swap_rows(Index first, Index second) const {
    for (Index j = 0; j < columns; ++j) {
      const Quaternion<T> entry = get(first, j);
      set(first, j, get(second, j));
      set(second, j, entry);
    }
  }

  // Makes row i that of the identity which has its 1 in column j.
  void set_unit_row(Index i, Index j) const {
    for (Index other = 0; other < columns; ++other) set(i, other, {});
    set(i, j, one<T>);
  }
};

// What lies together in memory: a block, for work on rows, or a column.
enum class Order { by_blocks, by_columns };

// Not initialized.
template <class T>
struct OwnedPanel : Panel<T> {
  Buffer<Pack<T>> buffer;

  OwnedPanel(Index rows, Index columns, Order order = Order::by_blocks)
      : Panel<T>{nullptr, rows, columns, 1, 1} {
    // An odd stride keeps the packs along it in different cache sets.
    if (order == Order::by_blocks) {
      this->block_stride = this->blocks() > 1 ? columns | 1 : columns;
      buffer = allocate<Pack<T>>(this->blocks(), this->block_stride);
    } else {
      this->column_stride = this->blocks() | 1;
      buffer = allocate<Pack<T>>(columns, this->column_stride);
    }
    this->data = buffer.get();
  }
};

// Between float and double, whose blocks differ in height.
template <class From, class To>
void convert(Panel<From> from, Panel<To> to) {
  constexpr int n = std::min(lanes<From>, lanes<To>);
  if (to.rows > 0) to.from_row(to.rows - 1).clear();
  for (Index i = 0; i < from.rows; i += n) {
    for (Index j = 0; j < from.columns; ++j) {
      const From* const source = reinterpret_cast<From*>(&from(i / lanes<From>, j));
      To* const target = reinterpret_cast<To*>(&to(i / lanes<To>, j));
      TORCHQUAT_UNROLL
      for (int c = 0; c < 4; ++c) {
        store_converted(load_like(typename VectorOf<From, n>::type(),
                                  source + c * lanes<From> + i % lanes<From>),
                        target + c * lanes<To> + i % lanes<To>);
      }
    }
  }
}

template <class T>
T squared_norm(Panel<T> panel) {
  constexpr Index run = 64;  // short runs keep the rounding of a long sum small
  double total = 0;
  for (Index first = 0; first < panel.blocks(); first += run) {
    Vector<T> sum{};
    panel.block_range(first, first + run).for_packs([&](const Pack<T>& pack, Index, Index) {
      sum += squared_modulus(pack);
    });
    total += lane_sum(sum);
  }
  return T(total);
}

template <class T>
T largest_component(Panel<T> panel) {
  Vector<T> size{};
  panel.for_packs(
      [&](Pack<T>& pack, Index, Index) { size = larger(size, largest_component(pack)); });
  return lane_max(size);
}

// Brings the matrix to size one without rounding, and returns what it was divided by.
template <class T>
T scale_to_one(Panel<T> work) {
  const T scale = power_of_two(largest_component(work));
  work.scale(1 / scale);
  return scale;
}

// A vector may be far smaller than its matrix. If its `squares` are about to underflow, this
// brings it to size one, and returns what it was divided by.
template <class T>
T rescale_if_tiny(Panel<T> vector, T squares) {
  return squares < negligible<T> / epsilon<T> ? scale_to_one(vector) : 1;
}

template <class T>
Entries<T> entries_of(Panel<T> panel, bool conjugated = false) {
  Entries<T> result(panel.blocks() * lanes<T>, panel.columns);
  result.rows = panel.rows;
  panel.for_packs([&](const Pack<T>& pack, Index b, Index j) {
    store_pack(conjugated ? conjugate(pack) : pack, &result(b * lanes<T>, j).w);
  });
  return result;
}

template <class T>
Entries<T> adjoint(Panel<T> panel) {
  Entries<T> result = entries_of(panel, true);
  static_cast<Matrix<Quaternion<T>>&>(result) = result.transposed();
  return result;
}

template <class T>
OwnedPanel<T> adjoint_panel(Panel<T> panel) {
  constexpr int n = lanes<T>;
  OwnedPanel<T> result(panel.columns, panel.rows);
  for (Index b = 0; b < panel.blocks(); ++b) {
    for (Index first = 0; first < panel.columns; first += n) {
      const Index width = panel.columns - first, height = panel.rows - b * n;
      for (int c = 0; c < 4; ++c) {
        const Vector<T>* const from = &panel(b, first).w + c;
        Vector<T>* const to = &result(first / n, b * n).w + c;
        const T sign = c == 0 ? 1 : -1;
        Vector<T> square[n];
        TORCHQUAT_UNROLL
        for (int i = 0; i < n; ++i)
          square[i] = i < width ? from[4 * i * panel.column_stride] * sign : Vector<T>();
        transpose(square);
        TORCHQUAT_UNROLL
        for (int i = 0; i < n; ++i) {
          if (i < height) to[4 * i] = square[i];
        }
      }
    }
  }
  return result;
}

template <class T>
OwnedPanel<T> panel_of(Matrix<Quaternion<T>> a) {
  OwnedPanel<T> result(a.rows, a.columns);
  result.clear();
  for (Index j = 0; j < a.columns; ++j) {
    for (Index i = 0; i < a.rows; ++i) result.set(i, j, a(i, j));
  }
  return result;
}

// The given rows, followed by `spare` zero ones.
template <class T>
OwnedPanel<T> take_rows(Panel<T> panel, const Indices& rows, Index spare = 0) {
  const Index count = rows.size();
  OwnedPanel<T> result(count + spare, panel.columns);
  result.from_row(count).clear();
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; j < panel.columns; ++j) result.set(i, j, panel.get(rows[i], j));
  }
  return result;
}

}  // namespace torchquat
