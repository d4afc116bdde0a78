"""Bayesian regression with categorical predictors.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from fusionjax._checking import check_prior
from fusionjax._compare import compare_priors
from fusionjax._errors import ConvergenceWarning, FusionWarning, InputError
from fusionjax._fit import Fit, load
from fusionjax._from_numpyro import from_numpyro
from fusionjax._model import Model, fit
from fusionjax._version import __version__
from fusionjax.custom._site import sample
from fusionjax.datasets import load_cars
from fusionjax.families._binomial import Bernoulli, Binomial
from fusionjax.families._counts import NegativeBinomial, Poisson
from fusionjax.families._gaussian import Gaussian
from fusionjax.families._protocol import Family
from fusionjax.io import read_table
from fusionjax.priors._fusion import Fusion
from fusionjax.priors._horseshoe import FusedHorseshoe, Horseshoe
from fusionjax.priors._lasso import FusedLasso, Lasso
from fusionjax.priors._mixture import Mixture
from fusionjax.priors._normal import Normal
from fusionjax.priors._protocol import Conditional, Kernel, Likelihood, Prior, TermInfo
from fusionjax.priors._spike_slab import SpikeSlab
from fusionjax.random._polya_gamma import polya_gamma
from fusionjax.selection._constrained import ConstrainedSelection
from fusionjax.selection._factor import FactorSelection

if TYPE_CHECKING:
    from fusionjax.custom._gibbs import Gibbs

__all__ = [
    "Bernoulli",
    "Binomial",
    "Conditional",
    "ConstrainedSelection",
    "ConvergenceWarning",
    "FactorSelection",
    "Family",
    "Fit",
    "FusedHorseshoe",
    "FusedLasso",
    "Fusion",
    "FusionWarning",
    "Gaussian",
    "Gibbs",
    "Horseshoe",
    "InputError",
    "Kernel",
    "Lasso",
    "Likelihood",
    "Mixture",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Prior",
    "SpikeSlab",
    "TermInfo",
    "__version__",
    "check_prior",
    "compare_priors",
    "fit",
    "from_numpyro",
    "load",
    "load_cars",
    "polya_gamma",
    "read_table",
    "sample",
]


def __getattr__(name: str) -> Any:
    """`Gibbs` needs NumPyro, which takes a second to import, so it is loaded on first use."""
    if name != "Gibbs":
        raise AttributeError(f"module 'fusionjax' has no attribute {name!r}")
    from fusionjax.custom._gibbs import Gibbs

    return Gibbs
