// The CUR approximation at given indices, and its gradient in closed form. A is of size one.
// What the backward pass needs is kept in one matrix, laid out as in skeleton/images.py.
#pragma once

#include "factor/cholesky_basis.h"

namespace torchquat {

// Hands out the parts of the kept matrix, one below the other.
template <class T>
struct Stack {
  Strided<T> matrix;
  Index taken = 0;

  bool is_wanted() const { return matrix.rows > 0; }
  void push(Panel<T> part) { write(part, next(part.rows)); }
  Strided<T> next(Index rows) {
    taken += rows;
    return matrix.row_range(taken - rows, taken);
  }
};

// out = P Qᴴ, with the lanes along the rows of `out`, as an image's memory runs.
template <class T>
void write_product_ABh(Panel<T> p, Panel<T> q, Strided<T> out) {
  constexpr Index part = 1024 / lanes<T>;  // all of a long P would take five times its memory
  for (Index b = 0; b < p.blocks(); b += part) {
    write_product(q, SharedFactor<T>(adjoint_panel(p.block_range(b, b + part))),
                  out.block_range(b, b + part).adjoint());
  }
}

// Y = U M Vᴴ with M = Uᴴ A V, for bases U = C T of the columns and V = Rᴴ T′ of the rows.
template <class T>
struct Projection {
  using Factor = SharedFactor<T>;

  // In this order, the product has fetched the image before its columns are gathered.
  Basis<T> rows;
  OwnedPanel<T> av;
  Basis<T> columns;
  OwnedPanel<T> middle, left;

  Projection(Strided<T> a, const Selection& at)
      : rows(column_basis(a.adjoint(), at[0])),
        av(product(a, Factor(rows.q()))),
        columns(column_basis(a, at[1])),
        middle(product(adjoint_panel(columns.q()), Factor(av))),
        left(product(columns.q(), Factor(middle))) {}

  bool is_deficient() const { return columns.is_deficient; }
  void write_to(Strided<T> out) const { write_product_ABh(left, rows.q(), out); }

  void keep(Stack<T> kept) {
    av.subtract(left);
    for (const Panel<T>& part :
         {columns.q(), columns.t(), rows.q(), rows.t(), Panel<T>(av), Panel<T>(middle)})
      kept.push(part);
  }

  // With N = Uᴴ G V, A gets U N Vᴴ, and C gets ((G V − U N) Mᴴ + (A V − U M) Nᴴ) Tᴴ.
  // Likewise Rᴴ gets (Gᴴ U M + Aᴴ U N − V (Nᴴ M + Mᴴ N)) T′ᴴ.
  static void backward(Strided<T> a, Strided<T> grad, const Selection& at, Stack<T> kept,
                       Strided<T> out) {
    const Index k = kept.matrix.columns;
    OwnedPanel<T> u = read(kept.next(a.rows));
    const Factor t_adjoint(read(kept.next(k).adjoint()));
    const OwnedPanel<T> v = read(kept.next(a.columns));
    const Factor t_rows_adjoint(read(kept.next(k).adjoint()));
    const Strided<T> a_outside_u = kept.next(a.rows);
    const OwnedPanel<T> m = read(kept.next(k));
    const Products products = products_for(out);

    // In this order, and with U N in the place of U, few long panels exist at a time.
    const Factor m_factor(m);
    const OwnedPanel<T> outside_v = product(grad.adjoint(), Factor(product(u, m_factor)));
    OwnedPanel<T> for_columns = product(grad, Factor(v));
    const OwnedPanel<T> n = product(adjoint_panel(u), Factor(for_columns)),
                        n_adjoint = adjoint_panel(n);
    const OwnedPanel<T>& un = u = product(u, Factor(n));
    for_columns.subtract(un);
    for_columns = product(for_columns, Factor(product(adjoint_panel(m), t_adjoint)), products);
    multiply(a_outside_u, Factor(product(n_adjoint, t_adjoint)), for_columns, Into::add, products);

    const OwnedPanel<T> inside = product(n_adjoint, m_factor);
    multiply(a.adjoint(), Factor(un), outside_v, Into::add);
    inside.add(adjoint_panel(inside));
    multiply(v, Factor(inside), outside_v, Into::subtract);
    const OwnedPanel<T> for_rows = product(outside_v, t_rows_adjoint, products);

    write_product_ABh(un, v, out);
    add_to_columns(for_columns, at[1], out);
    add_to_columns(for_rows, at[0], out.adjoint());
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
    multiply(rows, SharedFactor<T>(core.q()), right, Into::assign, products_for(a));
  }

  bool is_deficient() const { return core.is_deficient; }
  void write_to(Strided<T> out) const { write_product_ABh(core.companion(), right, out); }

  void keep(Stack<T> kept) const {
    kept.push(product(core.companion(), SharedFactor<T>(adjoint_panel(core.q()))));
    kept.push(product(right, SharedFactor<T>(adjoint_panel(core.t()))));
    kept.push(core.q());
    kept.push(core.t());
  }

  // With X = C B⁺ and K = B⁺ R, C gets G Kᴴ, R gets Xᴴ G, and B gets −Xᴴ G Kᴴ.
  static void backward(Strided<T> a, Strided<T> grad, const Selection& at, Stack<T> kept,
                       Strided<T> out) {
    const Index k = kept.matrix.columns;
    OwnedPanel<T> x = read(kept.next(a.rows)), k_adjoint = read(kept.next(a.columns)),
                  q = read(kept.next(k)), t = read(kept.next(k));
    OwnedPanel<T> for_columns = product(grad, SharedFactor<T>(k_adjoint)),
                  for_rows = product(grad.adjoint(), SharedFactor<T>(x));
    OwnedPanel<T> against_core = product(adjoint_panel(x), SharedFactor<T>(for_columns));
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
