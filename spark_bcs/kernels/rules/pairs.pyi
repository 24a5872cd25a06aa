# For the type checker. At run time this is the module of the backend that loaded the rules.
from spark_bcs.kernels.compiled.pairs import *  # noqa: F403
