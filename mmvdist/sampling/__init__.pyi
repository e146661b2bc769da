from .fixed_theta import at_map as at_map
from .intervals import interval as interval
from .intervals import region_mean as region_mean
from .results import open_posterior as open_posterior
from .small.gibbs import Gibbs as Gibbs
from .small.models import model as model
