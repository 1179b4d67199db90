# The public names. Type checkers read this list, and so does `__init__.py` at run time.

from .flagp import ball_drop as ball_drop
from .gasp import bayarri as bayarri
from .gasp import box_coutie as box_coutie
from .gasp import five_sources as five_sources
from .gasp import lorenz96 as lorenz96
from .nonseparable import kraichnan_orszag as kraichnan_orszag
from .oss import on_site_problem as on_site_problem
from .svdgp import imploding_cylinder as imploding_cylinder
