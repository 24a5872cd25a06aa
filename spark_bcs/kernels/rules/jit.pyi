# For the type checker. At run time this is the module of the backend that loaded the rules.
from spark_bcs.kernels.compiled.jit import *  # noqa: F403
