from .designing import design as design
from .patterns import equispaced as equispaced
from .patterns import low_pass as low_pass
from .patterns import variable_density as variable_density
from .reconstruction import reconstruct as reconstruct
from .simulation import example_scan as example_scan
from .uncertainty import sample as sample
