"""State-space models for PyMC whose noise need not be Gaussian."""

from pymc_dpssm.analysis.noise import jump_probability, noise_density
from pymc_dpssm.analysis.states import sample_states, smooth
from pymc_dpssm.distributions.mixtures import ClusterLimitWarning
from pymc_dpssm.distributions.state_space import StateSpace
from pymc_dpssm.specs.components import Level, Trend
from pymc_dpssm.specs.noises import DPMixture, Gaussian, GaussianMixture, NormalInverseWishart
from pymc_dpssm.specs.systems import LinearSystem
from pymc_dpssm.steps.dpm_cluster import DPMClusterStep

__version__ = "0.1.0"

__all__ = [
    "ClusterLimitWarning",
    "DPMClusterStep",
    "DPMixture",
    "Gaussian",
    "GaussianMixture",
    "Level",
    "LinearSystem",
    "NormalInverseWishart",
    "StateSpace",
    "Trend",
    "jump_probability",
    "noise_density",
    "sample_states",
    "smooth",
]
