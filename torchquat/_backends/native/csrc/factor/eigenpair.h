// One left eigenpair of a 2×2 quaternion matrix, from the complex QR iteration on its 4×4 Φ.
// Real shifts can't split a block whose two eigenvalues are similar; a complex one can.
#pragma once

#include <array>
#include <complex>

#include "algebra/sketch.h"

namespace torchquat {

template <class T>
using TwoByTwo = std::array<std::array<Quaternion<T>, 2>, 2>;

// row · M = value · row, and preferably with the value that M's last entry is near.
template <class T>
class LeftEigenpair {
  using Complex = std::complex<double>;

 public:
  explicit LeftEigenpair(TwoByTwo<T> m) {
    const T stretch = balance(m);
    T size = 0;
    for (int i = 0; i < 4; ++i) size = std::max(size, largest_component(m[i / 2][i % 2]));
    const T scale = power_of_two(size);
    for (int i = 0; i < 4; ++i) embed(m[i / 2][i % 2] / scale, i / 2 * 2, i % 2 * 2);
    const Quaternion<T> last = m[1][1] / scale;
    Complex shift(last.w, modulus(last - one<T> * last.w));
    double residual = modulus(m[1][0] / scale);
    for (Index step = 0; step < max_steps && !converged; ++step) {
      // Rayleigh's shift alone can sit on a line of symmetry for ever.
      if (step % 8 == 0) {
        shift +=
            Complex(centred_hash<double>(step), centred_hash<double>(step + 1)) * residual / 4.;
      }
      iterate(shift);
      shift = phi_[3][3];
      residual = std::sqrt(std::norm(phi_[3][0]) + std::norm(phi_[3][1]) + std::norm(phi_[3][2]));
      // Between the two copies of a double eigenvalue, rounding may never fall further.
      converged = residual <= epsilon<double> * std::min<Index>(1 + step / 4, 16);
    }
    real = T(shift.real()) * scale;
    imaginary = T(shift.imag()) * scale;
    for (int j = 0; j < 2; ++j) {
      const Complex a = rotations_[3][2 * j], b = rotations_[3][2 * j + 1];
      row[j] = {T(a.real()), T(a.imag()), T(b.real()), T(b.imag())};
    }
    row[1] = row[1] / stretch;
  }

  T real, imaginary;
  Quaternion<T> row[2];
  bool converged = false;

 private:
  static constexpr Index max_steps = 400;

  struct Rotation {
    int upper, lower;
    Complex c, s;
  };

  // M ← D⁻¹ M D for D = diag(1, s), and returns s. The larger entry off the diagonal shrinks only
  // as far as M's norm does, so that the vector stays accurate for the M that was given.
  static T balance(TwoByTwo<T>& m) {
    const T upper = modulus(m[0][1]), lower = modulus(m[1][0]);
    const T goal =
        std::max({std::sqrt(upper) * std::sqrt(lower), modulus(m[0][0]), modulus(m[1][1])});
    const T factor = power_of_two(std::max(T(1), std::max(upper, lower) / goal));
    const T stretch = upper > lower ? 1 / factor : factor;
    m[0][1] = m[0][1] * stretch;
    m[1][0] = m[1][0] / stretch;
    return stretch;
  }

  void embed(const Quaternion<T>& q, int i, int j) {
    const Complex a(q.w, q.x), b(q.y, q.z);
    phi_[i][j] = a;
    phi_[i][j + 1] = b;
    phi_[i + 1][j] = -std::conj(b);
    phi_[i + 1][j + 1] = std::conj(a);
  }

  static void rotate(Complex& x, Complex& y, Complex c, Complex s) {
    const Complex first = c * x + s * y;
    y = std::conj(c) * y - std::conj(s) * x;
    x = first;
  }

  // Φ − shift = Q R, and Φ ← R Q + shift.
  void iterate(Complex shift) {
    Rotation rotations[6];
    int count = 0;
    for (int i = 0; i < 4; ++i) phi_[i][i] -= shift;
    for (int i = 0; i < 3; ++i) {
      for (int below = i + 1; below < 4; ++below) {
        const double square = std::norm(phi_[i][i]) + std::norm(phi_[below][i]);
        if (square < negligible<double>) continue;
        const Complex c = std::conj(phi_[i][i]) / std::sqrt(square),
                      s = std::conj(phi_[below][i]) / std::sqrt(square);
        for (int j = 0; j < 4; ++j) {
          rotate(phi_[i][j], phi_[below][j], c, s);
          rotate(rotations_[i][j], rotations_[below][j], c, s);
        }
        phi_[below][i] = 0;
        rotations[count++] = {i, below, c, s};
      }
    }
    for (const Rotation* r = rotations; r < rotations + count; ++r) {
      for (auto& entries : phi_) {
        rotate(entries[r->upper], entries[r->lower], std::conj(r->c), std::conj(r->s));
      }
    }
    for (int i = 0; i < 4; ++i) phi_[i][i] += shift;
  }

  Complex phi_[4][4];
  Complex rotations_[4][4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
};

}  // namespace torchquat
