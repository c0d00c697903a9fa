"""Builders that return a `FeynmanKac` model, or a `Panel` of them."""

from jaxpf.mesh import uniform_mesh
from jaxpf.models.adapted import auxiliary, filtering_log_weights, guided
from jaxpf.models.autoregressive import local_level, stochastic_volatility
from jaxpf.models.bridges import bridge
from jaxpf.models.coupled import blocked
from jaxpf.models.cox_process import CoxData, cox, simulate_cox
from jaxpf.models.diffusions import SDEMesh, sde, sde_mesh
from jaxpf.models.gaussian import log_gaussian
from jaxpf.models.kalman_states import JointState, KalmanState
from jaxpf.models.linear import linear_gaussian
from jaxpf.models.observations import Feedback
from jaxpf.models.ou import ou_box
from jaxpf.models.panel_data import panel
from jaxpf.models.path_integrals import path_integral
from jaxpf.models.processes import markov_process
from jaxpf.models.rao_blackwell import draw_linear, rao_blackwellised
from jaxpf.models.reactions import gillespie, tau_leaping
from jaxpf.models.simulation import Simulation, simulate
from jaxpf.models.state_spaces import state_space

__all__ = [
    "CoxData",
    "Feedback",
    "JointState",
    "KalmanState",
    "SDEMesh",
    "Simulation",
    "auxiliary",
    "blocked",
    "bridge",
    "cox",
    "draw_linear",
    "filtering_log_weights",
    "gillespie",
    "guided",
    "linear_gaussian",
    "local_level",
    "log_gaussian",
    "markov_process",
    "ou_box",
    "panel",
    "path_integral",
    "rao_blackwellised",
    "sde",
    "sde_mesh",
    "simulate",
    "simulate_cox",
    "state_space",
    "stochastic_volatility",
    "tau_leaping",
    "uniform_mesh",
]
