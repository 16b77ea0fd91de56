from .api import fit_arma as fit_arma
from .api import fit_bide as fit_bide
from .bayes.calls import compare_posteriors as compare_posteriors
from .bayes.calls import fit_posterior as fit_posterior
from .bayes.calls import pymc_model as pymc_model
from .api import fit_models as fit_models
from .api import fit_regulation as fit_regulation
from .api import fit_troops as fit_troops
from .api import goodness_of_fit as goodness_of_fit
from .forecast.projection import project as project
from .inference.jackknife import jackknife as jackknife
from .life_history.delayed import DelayedRecruitment as DelayedRecruitment
from .lifecycle import LifeCycle as LifeCycle
from .messages import EstimWarning as EstimWarning
from .messages import InputError as InputError
from .rainfall.model import RainfallModel as RainfallModel
from .readers.histories import read_histories as read_histories
from .readers.life_table import read_life_table as read_life_table
from .readers.matrix import read_matrix as read_matrix
from .readers.rainfall import read_rainfall as read_rainfall
from .readers.troops import read_troops as read_troops
from .readers.yearly import read_yearly as read_yearly
from .study.run import run_study as run_study
from .troops.bide import Bide as Bide
from .vital_rates import VitalRates as VitalRates

__version__: str
