"""Bayesian inference for stochastic reaction networks and other state-space models."""

from jaxssm.data.reader import read_csv
from jaxssm.data.table import Data
from jaxssm.filters.alive import Alive
from jaxssm.filters.approximate import ABC
from jaxssm.filters.auxiliary import Auxiliary
from jaxssm.filters.bootstrap import Bootstrap
from jaxssm.filters.kalman import Kalman
from jaxssm.filters.likelihood import loglik, recommend_particles
from jaxssm.models.custom import Simulated
from jaxssm.models.events import Event
from jaxssm.models.linear_gaussian import LinearGaussianModel
from jaxssm.models.reaction_model import ReactionModel
from jaxssm.models.state_space import StateSpaceModel
from jaxssm.results.simulation import Simulation, simulate
from jaxssm.runtime.errors import DataError, ModelError, RunWarning
from jaxssm.simulators.gillespie import Gillespie

__all__ = [
    "ABC",
    "Alive",
    "Auxiliary",
    "Bootstrap",
    "Data",
    "DataError",
    "Event",
    "Gillespie",
    "Kalman",
    "LinearGaussianModel",
    "ModelError",
    "ReactionModel",
    "RunWarning",
    "Simulated",
    "Simulation",
    "StateSpaceModel",
    "loglik",
    "read_csv",
    "recommend_particles",
    "simulate",
]
