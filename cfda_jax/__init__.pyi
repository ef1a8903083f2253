# The public names. Type checkers read them here, and so does __init__.py, which loads each on first use.
from . import curves as curves
from . import describe as describe
from . import kernels as kernels
from . import plot as plot
from . import simulate as simulate
from .backlog.model import Backlog as Backlog
from .basis.bspline import BSpline as BSpline
from .basis.fourier import Fourier as Fourier
from .basis.function import FunctionBasis as FunctionBasis
from .basis.polynomial import Polynomial as Polynomial
from .basis.step import Step as Step
from .clustering.one_population import cluster_test as cluster_test
from .clustering.stability import cluster_stability as cluster_stability
from .clustering.typology import Typology as Typology
from .clustering.ward import Ward as Ward
from .cohort.trajectories import Trajectories as Trajectories
from .components.encoding import OptimalEncoding as OptimalEncoding
from .components.learning import learn_basis as learn_basis
from .components.learning import learn_knots as learn_knots
from .components.mfpca import CategoricalMFPCA as CategoricalMFPCA
from .data.packed import Packed as Packed
from .data.packed import Padded as Padded
from .engine.compute import Compute as Compute
from .engine.programs import keep_programs as keep_programs
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .io.read import read as read
from .io.scan import scan as scan
from .markov.chain.model import MarkovChain as MarkovChain
from .markov.mixture.model import MarkovMixture as MarkovMixture
from .occupation.aalen_johansen import AalenJohansen as AalenJohansen
from .prediction.classifier import EncodingClassifier as EncodingClassifier
from .prediction.regressor import EncodingRegressor as EncodingRegressor
from .regression.state_regression import StateRegression as StateRegression
from .saving.files import load as load

__version__: str
