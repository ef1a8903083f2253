"""Pure JAX functions on a `Padded` or `Packed` cohort, for `jit`, `vmap` and `grad`. They keep its dtype."""

from cfda_jax.kernels.components.eigen import top_eigenpairs
from cfda_jax.kernels.components.encodings import encode, mfpca
from cfda_jax.kernels.components.moments import basis_integrals, moments
from cfda_jax.kernels.components.probabilities import state_probabilities
from cfda_jax.kernels.components.resamples import bootstrap
from cfda_jax.kernels.markov.fitting import em, em_step, mixture_log_likelihood, path_log_likelihoods
from cfda_jax.kernels.markov.hidden import hidden_states
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.sojourns import markov_statistics
from cfda_jax.kernels.markov.visits import visit_log_likelihood

__all__ = [
    "MixtureParameters",
    "basis_integrals",
    "bootstrap",
    "em",
    "em_step",
    "encode",
    "hidden_states",
    "markov_statistics",
    "mfpca",
    "mixture_log_likelihood",
    "moments",
    "path_log_likelihoods",
    "state_probabilities",
    "top_eigenpairs",
    "visit_log_likelihood",
]
