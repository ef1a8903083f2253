"""The eigendecomposition of a covariance matrix, with the conventions that all models of curves share."""

import numpy as np
from jaxtyping import Float

from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.kernels.components.eigen import sign_of_largest

# A variance below this share of the largest, or of the total, is rounding noise.
NULL_SHARE = 1e-12


def principal_axes(
    covariance: Float[np.ndarray, "feature feature"],
) -> tuple[Float[np.ndarray, " component"], Float[np.ndarray, "component feature"]]:
    """Give the eigenvalues, largest first, and the eigenvectors as rows, each with its largest entry positive.

    An eigenvalue that is null or negative is set to 0, and so is its vector.
    """
    with serial_blas(len(covariance)):
        rising_eigenvalues, columns = np.linalg.eigh(covariance)
    eigenvalues = rising_eigenvalues[::-1]
    axes = columns.T[::-1]
    is_positive = eigenvalues > max(0, NULL_SHARE * eigenvalues[0])
    signs = Runner(None).run(sign_of_largest, axes)
    return eigenvalues * is_positive, axes * signs * is_positive[:, None]
