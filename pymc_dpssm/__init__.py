"""State-space models for PyMC whose noise need not be Gaussian."""

from pymc_dpssm.analysis.any_model.diagnostics import coclustering, diagnostics
from pymc_dpssm.analysis.any_model.forecast import forecast, simulate
from pymc_dpssm.analysis.any_model.states import sample_states, smooth
from pymc_dpssm.analysis.birth_death.lineages import Lineages, lineages
from pymc_dpssm.analysis.birth_death.populations import lineage_counts, mixture_density
from pymc_dpssm.analysis.change_points.detect import ChangePoints, change_points
from pymc_dpssm.analysis.linear.inclusion import inclusion_probability
from pymc_dpssm.analysis.linear.scores import log_likelihood, one_step_ahead
from pymc_dpssm.analysis.mixture.noise import jump_probability, noise_density
from pymc_dpssm.analysis.switching.regimes import regime_probability, relabel
from pymc_dpssm.analysis.switching.responses import (
    frequency_response,
    mean_square_stability,
    poles,
    step_response,
)
from pymc_dpssm.distributions.birth_death.mixture import BirthDeathMixture
from pymc_dpssm.distributions.density.density import DPMixtureDensity
from pymc_dpssm.distributions.linear.state_space import StateSpace
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning
from pymc_dpssm.distributions.nonlinear.state_space import NonlinearStateSpace
from pymc_dpssm.distributions.switching.jump_markov import JumpMarkovSystem
from pymc_dpssm.distributions.switching.markov_chain import MarkovChain
from pymc_dpssm.distributions.switching.state_space import SwitchingStateSpace
from pymc_dpssm.fleet.fit_many import fit_many
from pymc_dpssm.fleet.fits import Fits, FleetWarning
from pymc_dpssm.online.density.sequential_mixture import SequentialMixture
from pymc_dpssm.online.grid.filter import GridFilter
from pymc_dpssm.online.particle.filter import ParticleFilter
from pymc_dpssm.plots.grid import plot_grid, plot_predictions, plot_quantiles
from pymc_dpssm.plots.lineages import plot_ellipses, plot_lineages
from pymc_dpssm.plots.mixtures import (
    plot_cluster_counts,
    plot_coclustering,
    plot_jump_probability,
    plot_noise_density,
)
from pymc_dpssm.plots.online import plot_density, plot_diversity, plot_run
from pymc_dpssm.plots.regimes import plot_bode, plot_regimes, plot_step_response
from pymc_dpssm.plots.series import plot_change_points, plot_components, plot_forecast, plot_states
from pymc_dpssm.sampling.sample import sample
from pymc_dpssm.specs.data.panel import Panel, per_member
from pymc_dpssm.specs.linear.arma import ARMA
from pymc_dpssm.specs.linear.components import Autoregressive, Convolution, Level, Regression, Trend
from pymc_dpssm.specs.linear.counts import Binomial, NegativeBinomial, Poisson
from pymc_dpssm.specs.linear.events import Events
from pymc_dpssm.specs.linear.identifiability import IdentifiabilityWarning
from pymc_dpssm.specs.linear.noises import (
    DPMixture,
    Gaussian,
    GaussianMixture,
    NormalInverseWishart,
)
from pymc_dpssm.specs.linear.periodic import Cycle, Seasonal
from pymc_dpssm.specs.linear.systems import LinearSystem
from pymc_dpssm.specs.nonlinear.accuracy import AccuracyWarning
from pymc_dpssm.specs.switching.jump_markov_prior import JumpMarkovPrior, StickyDP
from pymc_dpssm.steps.birth_death import BirthDeathStep
from pymc_dpssm.steps.blocked_trajectory import BlockedTrajectoryStep
from pymc_dpssm.steps.count_step import CountStep
from pymc_dpssm.steps.dpm_cluster import DPMClusterStep
from pymc_dpssm.steps.guards import guard_pymc
from pymc_dpssm.steps.inclusion_step import InclusionStep
from pymc_dpssm.steps.jump_markov import JumpMarkovStep
from pymc_dpssm.workflows.decisions.backtest import Backtest, backtest
from pymc_dpssm.workflows.decisions.causal_impact import CausalImpact, causal_impact
from pymc_dpssm.workflows.structural.entry import structural
from pymc_dpssm.workflows.structural.fit import StructuralFit

guard_pymc()

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "AccuracyWarning",
    "Autoregressive",
    "Backtest",
    "Binomial",
    "BirthDeathMixture",
    "BirthDeathStep",
    "BlockedTrajectoryStep",
    "CausalImpact",
    "ChangePoints",
    "ClusterLimitWarning",
    "Convolution",
    "CountStep",
    "Cycle",
    "DPMClusterStep",
    "DPMixture",
    "DPMixtureDensity",
    "Events",
    "Fits",
    "FleetWarning",
    "Gaussian",
    "GaussianMixture",
    "GridFilter",
    "IdentifiabilityWarning",
    "InclusionStep",
    "JumpMarkovPrior",
    "JumpMarkovStep",
    "JumpMarkovSystem",
    "Level",
    "Lineages",
    "LinearSystem",
    "MarkovChain",
    "NegativeBinomial",
    "NonlinearStateSpace",
    "NormalInverseWishart",
    "Panel",
    "ParticleFilter",
    "Poisson",
    "Regression",
    "Seasonal",
    "SequentialMixture",
    "StateSpace",
    "StickyDP",
    "StructuralFit",
    "SwitchingStateSpace",
    "Trend",
    "backtest",
    "causal_impact",
    "change_points",
    "coclustering",
    "diagnostics",
    "fit_many",
    "forecast",
    "frequency_response",
    "inclusion_probability",
    "jump_probability",
    "lineage_counts",
    "lineages",
    "log_likelihood",
    "mean_square_stability",
    "mixture_density",
    "noise_density",
    "one_step_ahead",
    "per_member",
    "plot_bode",
    "plot_change_points",
    "plot_cluster_counts",
    "plot_coclustering",
    "plot_components",
    "plot_density",
    "plot_diversity",
    "plot_ellipses",
    "plot_forecast",
    "plot_grid",
    "plot_jump_probability",
    "plot_lineages",
    "plot_noise_density",
    "plot_predictions",
    "plot_quantiles",
    "plot_regimes",
    "plot_run",
    "plot_states",
    "plot_step_response",
    "poles",
    "regime_probability",
    "relabel",
    "sample",
    "sample_states",
    "simulate",
    "smooth",
    "step_response",
    "structural",
]
