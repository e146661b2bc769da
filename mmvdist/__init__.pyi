from . import mri as mri
from . import operators as operators
from . import plot as plot
from . import sampling as sampling
from .design.choosing import choose_measurements as choose_measurements
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import RunError as RunError
from .io.scan import open_scan as open_scan
from .methods.bsbl import BSBL as BSBL
from .methods.ebsbl import EBSBL as EBSBL
from .methods.evidence import Evidence as Evidence
from .methods.gsbl import GSBL as GSBL
from .methods.ias import IAS as IAS
from .methods.l21 import L21 as L21
from .methods.variational import Variational as Variational
from .methods.vbjs import VBJS as VBJS
from .priors.gamma_precision import GammaPrecision as GammaPrecision
from .priors.generalized_gamma import GeneralizedGamma as GeneralizedGamma
from .priors.horseshoe import Horseshoe as Horseshoe
from .priors.potentials import Bernoulli as Bernoulli
from .priors.potentials import Laplace as Laplace
from .priors.potentials import StudentT as StudentT
from .problem.definition import Problem as Problem
from .sampling.running import sample as sample
from .solving import solve as solve

__version__: str
