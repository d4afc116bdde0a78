"""Bayesian regression with categorical predictors.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from fusionjax._errors import ConvergenceWarning, FusionWarning, InputError
from fusionjax._fit import Fit
from fusionjax._model import Model, fit
from fusionjax._version import __version__
from fusionjax.datasets import load_cars
from fusionjax.families._binomial import Bernoulli, Binomial
from fusionjax.families._counts import NegativeBinomial, Poisson
from fusionjax.families._gaussian import Gaussian
from fusionjax.families._protocol import Family
from fusionjax.priors._fusion import Fusion
from fusionjax.priors._normal import Normal
from fusionjax.priors._protocol import Conditional, Kernel, Likelihood, Prior, TermInfo
from fusionjax.random._polya_gamma import polya_gamma

__all__ = [
    "Bernoulli",
    "Binomial",
    "Conditional",
    "ConvergenceWarning",
    "Family",
    "Fit",
    "Fusion",
    "FusionWarning",
    "Gaussian",
    "InputError",
    "Kernel",
    "Likelihood",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Prior",
    "TermInfo",
    "__version__",
    "fit",
    "load_cars",
    "polya_gamma",
]
