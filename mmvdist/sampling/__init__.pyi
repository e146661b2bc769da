from .derived import derive as derive
from .fixed_theta import at_map as at_map
from .gibbs import Gibbs as Gibbs
from .intervals import interval as interval
from .intervals import region_mean as region_mean
from .posterior.numpyro_model import model as model
from .prior_draws import sample_prior as sample_prior
from .results import open_posterior as open_posterior
