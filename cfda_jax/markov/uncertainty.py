"""The covariance of estimates, and the directions in which the data do not determine them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The information below which a direction is not determined: its error would be 100 on a log scale.
LEAST_INFORMATION = 1e-4
# Nor is it determined below this share of the largest information.
LEAST_INFORMATION_SHARE = 1e-9
# A function is not determined if more than this share of its gradient lies in flat directions.
MOST_FLAT_SHARE = 1e-3


def flatness_threshold(eigenvalues: Float[np.ndarray, " direction"]) -> float:
    """Give the eigenvalue of an information matrix below which the likelihood counts as flat."""
    return max(LEAST_INFORMATION, LEAST_INFORMATION_SHARE * eigenvalues.max(initial=0))


class Uncertainty(NamedTuple):
    """How well the data determine some parameters."""

    covariance: Float[np.ndarray, "parameter parameter"]
    """The covariance within the directions that the data determine."""
    flat_directions: Float[np.ndarray, "parameter direction"]
    """The other directions, in which the variance is infinite."""

    @classmethod
    def from_information(cls, information: Float[np.ndarray, "parameter parameter"]) -> "Uncertainty":
        """Invert an information matrix, but for its flat directions."""
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        is_determined = eigenvalues > flatness_threshold(eigenvalues)
        determined = eigenvectors[:, is_determined]
        covariance = (determined / eigenvalues[is_determined]) @ determined.T
        return cls(covariance, flat_directions=eigenvectors[:, ~is_determined])

    def transformed(self, matrix: Float[np.ndarray, "result parameter"]) -> "Uncertainty":
        """Give the uncertainty of this matrix times the parameters."""
        return Uncertainty(matrix @ self.covariance @ matrix.T, matrix @ self.flat_directions)

    def errors(self, gradients: Float[np.ndarray, "*batch parameter"]) -> Float[np.ndarray, "*batch"]:
        """Compute standard errors by the delta method. A function that moves along a flat direction gets infinity."""
        flat_parts = np.linalg.norm(gradients @ self.flat_directions, axis=-1)
        is_undetermined = flat_parts > MOST_FLAT_SHARE * np.linalg.norm(gradients, axis=-1)
        return np.where(is_undetermined, np.inf, self.finite_errors(gradients))

    def finite_errors(self, gradients: Float[np.ndarray, "*batch parameter"]) -> Float[np.ndarray, "*batch"]:
        """Compute standard errors by the delta method, as if the parameters were known in the flat directions."""
        variances = ((gradients @ self.covariance) * gradients).sum(axis=-1)
        return np.sqrt(variances.clip(0))
