"""Bayesian inference for stochastic reaction networks and other state-space models."""

from jaxssm import studies
from jaxssm.data.reader import read_csv
from jaxssm.data.table import Data
from jaxssm.filters.alive import Alive
from jaxssm.filters.approximate import ABC
from jaxssm.filters.auxiliary import Auxiliary
from jaxssm.filters.bootstrap import Bootstrap
from jaxssm.filters.kalman import Kalman
from jaxssm.filters.likelihood import loglik, recommend_particles
from jaxssm.inference.compare import compare
from jaxssm.inference.importance import importance
from jaxssm.inference.liu_west import liu_west
from jaxssm.inference.mle import mle
from jaxssm.inference.nuts import nuts
from jaxssm.inference.pmmh import pmmh
from jaxssm.inference.sir_gibbs import sir_gibbs
from jaxssm.inference.smc2 import smc2
from jaxssm.inference.storvik import storvik
from jaxssm.models.custom import Simulated
from jaxssm.models.events import Event
from jaxssm.models.linear_gaussian import LinearGaussianModel
from jaxssm.models.reaction_model import ReactionModel
from jaxssm.models.sbml.reader import read_sbml
from jaxssm.models.state_space import StateSpaceModel
from jaxssm.results.event_path import EventPath
from jaxssm.results.event_simulation import simulate_events
from jaxssm.results.filtering import Filtered, run_filter
from jaxssm.results.fit import Fit
from jaxssm.results.posterior import Posterior
from jaxssm.results.simulation import Simulation, simulate
from jaxssm.results.storage import load
from jaxssm.runtime.errors import DataError, ModelError, RunWarning
from jaxssm.simulators.gillespie import Gillespie
from jaxssm.simulators.langevin import Langevin
from jaxssm.simulators.ode import ODE
from jaxssm.simulators.tau_leap import TauLeap

__all__ = [
    "ABC",
    "ODE",
    "Alive",
    "Auxiliary",
    "Bootstrap",
    "Data",
    "DataError",
    "Event",
    "EventPath",
    "Filtered",
    "Fit",
    "Gillespie",
    "Kalman",
    "Langevin",
    "LinearGaussianModel",
    "ModelError",
    "Posterior",
    "ReactionModel",
    "RunWarning",
    "Simulated",
    "Simulation",
    "StateSpaceModel",
    "TauLeap",
    "compare",
    "importance",
    "liu_west",
    "load",
    "loglik",
    "mle",
    "nuts",
    "pmmh",
    "read_csv",
    "read_sbml",
    "recommend_particles",
    "run_filter",
    "simulate",
    "simulate_events",
    "sir_gibbs",
    "smc2",
    "storvik",
    "studies",
]
