// The CUR approximation at given indices, and its gradient in closed form. A is of size one.
// What the backward pass needs is kept in one matrix, laid out as in skeleton/images.py.
#pragma once

#include "factor/basis.h"

namespace torchquat {

// Hands out the parts of the kept matrix, one below the other.
template <class T>
struct Stack {
  Strided<T> matrix;
  Index taken = 0;

  bool is_wanted() const { return matrix.rows > 0; }
  void push(Panel<T> part) { write(part, next(part.rows)); }
  OwnedPanel<T> pop(Index rows) { return read(next(rows)); }

 private:
  Strided<T> next(Index rows) {
    taken += rows;
    return matrix.row_range(taken - rows, taken);
  }
};

// out[:, columns] += update. Indices may repeat.
template <class T>
void add_to_columns(Panel<T> update, const Indices& columns, Strided<T> out) {
  for_each(update.blocks(), 4 * update.columns, [&](Index b) {
    OwnedPanel<T> pack(lanes<T>, 1);
    const Strided<T> block = out.block_range(b, b + 1);
    for (Index j = 0; j < update.columns; ++j) {
      const Strided<T> column = block.column_range(columns[j], columns[j] + 1);
      read_block(column, pack);
      pack(0, 0) = pack(0, 0) + update(b, j);
      write_block(pack, column);
    }
  });
}

// Y = U M Vᴴ with M = Uᴴ A V, for bases U = C T of the columns and V = Rᴴ T′ of the rows.
template <class T>
struct Projection {
  Basis<T> columns, rows;
  OwnedPanel<T> av;
  Entries<T> middle;
  OwnedPanel<T> left;

  Projection(Strided<T> a, const Selection& at)
      : columns(column_basis(a, at[1])),
        rows(column_basis(a.adjoint(), at[0])),
        av(product(a, entries_of(rows.q()))),
        middle(product_AhB(columns.q(), av)),
        left(product(columns.q(), middle)) {}

  bool is_deficient() const { return columns.is_deficient; }
  void write_to(Strided<T> out) const { write_product(rows.q(), adjoint(left), out.adjoint()); }

  void keep(Stack<T> kept) {
    av.subtract(left);
    for (const Panel<T>& part : {columns.q(), columns.t(), rows.q(), rows.t(), Panel<T>(av)})
      kept.push(part);
    kept.push(panel_of(middle));
  }

  // With N = Uᴴ G V, A gets U N Vᴴ, and C gets ((G V − U N) Mᴴ + (A V − U M) Nᴴ) Tᴴ; R likewise.
  static void backward(Strided<T> a, Strided<T> grad, const Selection& at, Stack<T> kept,
                       Strided<T> out) {
    const Index k = kept.matrix.columns;
    OwnedPanel<T> u = kept.pop(a.rows), t = kept.pop(k), v = kept.pop(a.columns),
                  t_rows = kept.pop(k);
    OwnedPanel<T> a_outside_u = kept.pop(a.rows);
    const Entries<T> m = entries_of(kept.pop(k)), m_adjoint = adjoint(m);
    const auto add_side = [](Panel<T> g_outside, Panel<T> a_outside, Panel<T> tm, Panel<T> tn,
                             const Indices& columns, Strided<T> target) {
      OwnedPanel<T> update = product(g_outside, adjoint(tm));
      multiply(a_outside, adjoint(tn), update, Into::add);
      add_to_columns(update, columns, target);
    };

    OwnedPanel<T> g_outside_u = product(grad, entries_of(v));
    const Entries<T> n = product_AhB(u, g_outside_u), n_adjoint = adjoint(n);
    OwnedPanel<T> un = product(u, n);
    g_outside_u.subtract(un);
    write_product(v, adjoint(un), out.adjoint());
    add_side(g_outside_u, a_outside_u, product(t, m), product(t, n), at[1], out);

    const Entries<T> u_entries = entries_of(u);
    OwnedPanel<T> g_outside_v = product(grad.adjoint(), u_entries),
                  a_outside_v = product(a.adjoint(), u_entries);
    multiply(v, n_adjoint, g_outside_v, Into::subtract);
    multiply(v, m_adjoint, a_outside_v, Into::subtract);
    add_side(g_outside_v, a_outside_v, product(t_rows, m_adjoint), product(t_rows, n_adjoint),
             at[0], out.adjoint());
  }
};

// Y = C B⁺ R = (C T) (Qᴴ R), for a basis Q = B T of the core's columns.
template <class T>
struct Interpolation {
  Basis<T> core;
  OwnedPanel<T> right;  // Rᴴ Q

  Interpolation(Strided<T> a, const Selection& at)
      : core(at[0].size(), at[1].size(), a.rows), right(a.columns, at[1].size()) {
    read_rows(a, at[0], core.q(), &at[1]);
    read_columns(a, at[1], core.companion());
    core.orthonormalize(/*damped=*/true);
    OwnedPanel<T> rows(a.columns, at[0].size());
    read_columns(a.adjoint(), at[0], rows);
    multiply(rows, entries_of(core.q()), right);
  }

  bool is_deficient() const { return core.is_deficient; }
  void write_to(Strided<T> out) const {
    write_product(right, adjoint(core.companion()), out.adjoint());
  }

  void keep(Stack<T> kept) const {
    kept.push(product(core.companion(), adjoint(core.q())));
    kept.push(product(right, adjoint(core.t())));
    kept.push(core.q());
    kept.push(core.t());
  }

  // With X = C B⁺ and K = B⁺ R, C gets G Kᴴ, R gets Xᴴ G, and B gets −Xᴴ G Kᴴ.
  static void backward(Strided<T> a, Strided<T> grad, const Selection& at, Stack<T> kept,
                       Strided<T> out) {
    const Index k = kept.matrix.columns;
    OwnedPanel<T> x = kept.pop(a.rows), k_adjoint = kept.pop(a.columns), q = kept.pop(k),
                  t = kept.pop(k);
    OwnedPanel<T> for_columns = product(grad, entries_of(k_adjoint)),
                  for_rows = product(grad.adjoint(), entries_of(x));
    OwnedPanel<T> against_core = panel_of(product_AhB(x, for_columns));
    if (k - squared_norm(q) > k * rounding_level<T>(1)) {
      // A singular B also gets (I − Q Qᴴ) R Gᴴ X B⁺ᴴ, since the space that it spans can turn.
      OwnedPanel<T> rows(a.columns, k);
      read_columns(a.adjoint(), at[0], rows);
      OwnedPanel<T> outside = panel_of(product_AhB(rows, for_rows));
      multiply(q, product_AhB(q, outside), outside, Into::subtract);
      multiply(product(outside, entries_of(q)), adjoint(t), against_core, Into::subtract);
    }
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < k; ++j)
        for_columns.set(at[0][i], j, for_columns.get(at[0][i], j) - against_core.get(i, j));
    }
    fill(out, T(0));
    add_to_columns(for_columns, at[1], out);
    add_to_columns(for_rows, at[0], out.adjoint());
  }
};

}  // namespace torchquat
