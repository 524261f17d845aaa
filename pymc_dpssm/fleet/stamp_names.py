"""The names under which this package's classes and functions enter the stamp of a stored fit.

A stamp hashes a model's graph, which holds our Ops and their metadata, and any of our objects in
the data or in `reduce`. A fit is reused only if its stamp is found again, so these count under the
names that they have in the stamps of version 0.1.0, whatever their place and name in the code.

Names are translated one to one and no information is lost, so different models never share a stamp.
A name that is missing here only causes a refit, and `tests/fleet/test_stamps.py` reports it.
"""

import copy
import sys
from typing import Any

from pymc_dpssm.distributions.linear.meta import Exogenous, MixtureSite
from pymc_dpssm.kernels.kalman.likelihood import GradientFlags
from pymc_dpssm.kernels.kalman.model import DIFFUSE
from pymc_dpssm.ops.kalman import Dimensions
from pymc_dpssm.specs.data.panel_index import OneSeries
from pymc_dpssm.specs.data.parameters import Parameter

PACKAGE = "pymc_dpssm"

# By module in the stamps, the stamp names of the public objects and of the classes inside them.
_BY_MODULE = {
    "analysis.change_points": "ChangePoints change_points",
    "analysis.forecast": "forecast simulate",
    "analysis.label_free": "coclustering diagnostics",
    "analysis.lineages": "Lineages lineages",
    "analysis.noise": "jump_probability noise_density",
    "analysis.populations": "lineage_counts mixture_density",
    "analysis.regimes": "regime_probability relabel",
    "analysis.responses": "frequency_response mean_square_stability poles step_response",
    "analysis.scores": "log_likelihood one_step_ahead",
    "analysis.states": "sample_states smooth",
    "distributions.birth_death": "BirthDeathMixture",
    "distributions.black_box_rvs": "DirichletRV GainsRV NoiseCovsRV NoiseLevelRV WeightsRV",
    "distributions.density": "DPMixtureDensity",
    "distributions.jump_markov": "JumpMarkovSystem",
    "distributions.layout": "Layout",
    "distributions.markov_chain": "MarkovChain MarkovChainRV",
    "distributions.mixtures": "ClusterCovsRV ClusterLimitWarning ClusterMeansRV FiniteLabelsRV"
    " UrnLabelsRV",
    "distributions.nonlinear": "NonlinearStateSpace",
    "distributions.nonlinear_rv": "NonlinearLayout NonlinearRV",
    "distributions.scene_layout": "SceneLayout",
    "distributions.scene_rvs": "LineageCovsRV LineageLabelsRV PointsRV",
    "distributions.state_space": "StateSpace",
    "distributions.state_space_rv": "DensityRV JumpMarkovRV StateSpaceRV SwitchingRV",
    "distributions.switching": "SwitchingStateSpace",
    "fleet.fit_many": "fit_many",
    "fleet.fits": "Fits FleetWarning",
    "online.grid_filter": "GridFilter",
    "online.particle_filter": "ParticleFilter",
    "online.sequential_mixture": "SequentialMixture",
    "ops.birth_death": "LabelsLogp Summarise",
    "ops.inverse": "InvertCovs",
    "ops.kalman": "KalmanLogp",
    "ops.nonlinear": "NonlinearLogp",
    "ops.stationary": "StationaryMoments",
    "plots.grid": "plot_grid plot_predictions plot_quantiles",
    "plots.lineages": "plot_ellipses plot_lineages",
    "plots.mixtures": "plot_cluster_counts plot_coclustering plot_jump_probability"
    " plot_noise_density",
    "plots.online": "plot_density plot_diversity plot_run",
    "plots.regimes": "plot_bode plot_regimes plot_step_response",
    "plots.series": "plot_change_points plot_components plot_forecast plot_states",
    "programs.nonlinear_model": "SeriesGraphs",
    "specs.accuracy": "AccuracyWarning",
    "specs.black_box": "JumpMarkovPrior StickyDP",
    "specs.components": "Autoregressive Convolution Level Regression Trend",
    "specs.identifiability": "IdentifiabilityWarning",
    "specs.members": "OneMember",
    "specs.noises": "DPMixture Gaussian GaussianMixture NormalInverseWishart",
    "specs.nonlinear": "NonlinearGraphs",
    "specs.panel": "Panel per_member",
    "specs.parameters": "Parameter",
    "specs.periodic": "Cycle Seasonal",
    "specs.point_clouds": "Clock",
    "specs.spans": "Spans",
    "specs.systems": "LinearSystem Matrix System",
    "steps.birth_death": "BirthDeathStep",
    "steps.blocked_trajectory": "BlockedTrajectoryStep",
    "steps.dpm_cluster": "DPMClusterStep",
    "steps.jump_markov": "JumpMarkovStep",
}
STAMP_MODULES = {
    name: f"{PACKAGE}.{module}" for module, names in _BY_MODULE.items() for name in names.split()
}

# A class's name in the code, and its stamp name.
STAMP_CLASSES = {
    "BirthDeathMeta": "SceneLayout",
    "CoefficientsRV": "GainsRV",
    "NonlinearMeta": "NonlinearLayout",
    "PanelIndex": "Spans",
    "StateSpaceMeta": "Layout",
    "TimeScale": "Clock",
}

# By a class's stamp name, an attribute's name in the code and its stamp name. Subclasses inherit
# these. The fields of tuples and an Op's `__props__` count by position, and need no entry.
STAMP_ATTRIBUTES: dict[str, dict[str, str]] = {
    "Layout": {"dimensions": "structure", "panel_index": "spans"},
    "SceneLayout": {
        "dynamics": "kind",
        "max_clusters": "capacity",
        "n_rows": "count",
        "n_states": "states",
        "nonempty": "filled",
        "time_scale": "clock",
    },
}


def is_ours(definition: Any) -> bool:
    """Whether a class or a function is defined in this package."""
    return str(definition.__module__).partition(".")[0] == PACKAGE


def stamp_name(definition: Any) -> tuple[str, str]:
    """The module and the qualified name under which a library's class or function counts."""
    module, qualified = definition.__module__, definition.__qualname__
    if not is_ours(definition):
        return module, qualified
    outermost, dot, rest = qualified.partition(".")
    # Classes have unique names, but an internal function may share that of a public one.
    public = getattr(sys.modules[PACKAGE], outermost, None)
    if not isinstance(definition, type) and getattr(public, "__module__", None) != module:
        return module, qualified
    name = STAMP_CLASSES.get(outermost, outermost)
    return STAMP_MODULES.get(name, PACKAGE), name + dot + rest


def stamp_state(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an instance of one of our classes, under their stamp names."""
    names: dict[str, str] = {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        names |= STAMP_ATTRIBUTES.get(stamp_name(base)[1], {})
    if kind is Parameter:  # a model's graph shows where the labels put the rows
        state = {name: value for name, value in state.items() if name != "index"}
    renamed = {names.get(name, name): value for name, value in state.items()}
    # If a new attribute took another's stamp name, one of the two would be lost.
    return renamed if len(renamed) == len(state) else state


def stamp_property(op: Any, value: Any) -> Any:
    """One of an Op's `__props__`, with the attributes that it has in stamps."""
    if not is_ours(type(value)) or stamp_name(type(value))[1] != "Layout":
        return value
    # Stamps repeat the Op's class in two flags. They hold the chain's name in the graph alone.
    meta, kind = copy.copy(value), stamp_name(type(op))[1]
    vars(meta).update(black_box=kind == "JumpMarkovRV", is_density=kind == "DensityRV")
    vars(meta).pop("chain_name", None)
    if not meta.unknown:
        vars(meta).pop("unknown", None)
    if meta.counts is None:
        vars(meta).pop("counts", None)
    if not meta.sparse:
        vars(meta).pop("sparse", None)
    if meta.continuous is None:
        vars(meta).pop("continuous", None)
    if meta.wall_clock is None or not meta.wall_clock.following:
        vars(meta).pop("wall_clock", None)
    return meta


def stamp_value(value: Any) -> Any:
    """The value that stands for another in a stamp.

    That is None for the panel index of a lone series. The states' roles and the flag for their
    gradient follow from the graph, so they are left out, unless a state is diffuse. So are the
    labels of a pm.Data's columns, which are among the model's coordinates.
    """
    if isinstance(value, Exogenous) and value.levels is None and value.whole is None:
        return tuple(value[:3])
    if isinstance(value, MixtureSite) and not value.persists:
        return tuple(value[: -2 if value.quiet is None else -1])
    if isinstance(value, GradientFlags) or (
        isinstance(value, Dimensions) and not any(role & DIFFUSE for role in value.roles)
    ):
        return tuple(value[:4])
    return None if isinstance(value, OneSeries) else value
