"""Square matrices on which a QR iteration stalls, or LAPACK on Φ loses the structure."""

import numpy as np

from tests.reference import adjoint, phi, unphi
from tests.samples import with_singular_values

ONE, UNIT_I, UNIT_J, _ = np.eye(4)


def hidden(a, seed=0):
    """After a random unitary similarity."""
    u = phi(with_singular_values(np.ones(len(a)), len(a), len(a), seed))
    return unphi(u @ phi(a) @ adjoint(u))


def hard_spectra(n, seed=0):
    """Each as it is, and hidden."""
    rng = np.random.default_rng([n, seed])
    eye, shift, gaussian = (
        np.eye(n)[..., None],
        np.eye(n, k=1)[..., None],
        rng.normal(size=(n, n, 4)),
    )
    cycle = np.roll(eye, 1, 0)
    plain = {
        "zero": 0 * gaussian,
        "cycle": cycle * ONE,
        "cycle_of_j": cycle * UNIT_J,
        "permutation": eye[rng.permutation(n)] * ONE,
        "unitary": with_singular_values(np.ones(n), n, n, seed),
        "real": gaussian * ONE,
        "skew": unphi(phi(gaussian) - adjoint(phi(gaussian))),
        "real_skew": (gaussian - gaussian.swapaxes(0, 1)) * ONE,
        "two_real_values": eye * (-1.0) ** np.arange(n)[:, None] * ONE,
        "one_class": eye
        * gaussian
        / np.linalg.norm(gaussian[..., 1:], axis=2)[..., None]
        * (1 - ONE),
        "nilpotent": shift.swapaxes(0, 1) * ONE,
        "jordan": eye * (ONE + UNIT_I) + shift * ONE,
        "jordan_that_splits": eye * UNIT_I + shift * UNIT_J,
        "rank_one": unphi(phi(gaussian[:, :1]) @ phi(gaussian[:1])),
        "graded": gaussian * np.logspace(0, 12, n)[:, None, None] / np.logspace(0, 12, n)[:, None],
        **{f"cluster_{p}": eye * UNIT_I + gaussian * 10.0**-p for p in (4, 7, 9, 15)},
    }
    return plain | {f"hidden_{name}": hidden(a, seed) for name, a in plain.items()}
