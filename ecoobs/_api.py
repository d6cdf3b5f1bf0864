"""The public names. To add one, import it here and list it in ``__all__``."""

from ecoobs import models, papers
from ecoobs.analysis.cascade import cascade
from ecoobs.analysis.equilibria.elasticities import elasticities
from ecoobs.analysis.equilibria.equilibria import equilibria, equilibrium, linearize
from ecoobs.analysis.identifiability.identifiability import identifiability
from ecoobs.analysis.observability import observability
from ecoobs.analysis.sensors.sensors import rank_sensors
from ecoobs.errors import EcoobsError, EcoobsWarning
from ecoobs.files.counts.reader import read_counts
from ecoobs.files.model_file import load_model, save_model
from ecoobs.inference.estimate import estimate
from ecoobs.inference.fitting.comparison import compare
from ecoobs.inference.fitting.fitting import fit
from ecoobs.inference.posterior.infer import infer
from ecoobs.inference.survey import survey
from ecoobs.inference.validation.validate import validate
from ecoobs.loops.basin import basin
from ecoobs.loops.estimator import estimator
from ecoobs.loops.monitor import monitor
from ecoobs.loops.tracking import plot_tracking, settling_time
from ecoobs.loops.trials.trials import trials
from ecoobs.observers.assessment.certificate import certify
from ecoobs.observers.assessment.tradeoff import tradeoff
from ecoobs.observers.observer import Observer, observer
from ecoobs.systems.exosystems import Constant, Exosystem, Periodic, Ramp, Sinusoid
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import simulate
from ecoobs.systems.stochastic.counting import LogNormal, NegativeBinomial, Normal, Poisson
from ecoobs.systems.stochastic.noise import Noise

__all__ = [
    "Constant",
    "EcoobsError",
    "EcoobsWarning",
    "Exosystem",
    "LogNormal",
    "Model",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Observer",
    "Periodic",
    "Poisson",
    "Ramp",
    "Sinusoid",
    "basin",
    "cascade",
    "certify",
    "compare",
    "elasticities",
    "equilibria",
    "equilibrium",
    "estimate",
    "estimator",
    "fit",
    "identifiability",
    "infer",
    "linearize",
    "load_model",
    "models",
    "monitor",
    "observability",
    "observer",
    "papers",
    "plot_tracking",
    "rank_sensors",
    "read_counts",
    "save_model",
    "settling_time",
    "simulate",
    "survey",
    "tradeoff",
    "trials",
    "validate",
]
