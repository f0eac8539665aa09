"""Mixed variational inequalities, declared in CVXPY and solved with a checked answer."""

from mvi_cvx._affine import Affine
from mvi_cvx._compare import compare
from mvi_cvx._copies import released as _released
from mvi_cvx._cvxpy.power import power
from mvi_cvx._errors import ConvergenceWarning, ModelError, ProxError, SensitivityError
from mvi_cvx._games import Game, Player
from mvi_cvx._mcp import MCP
from mvi_cvx._problem import Problem
from mvi_cvx._progress import Status
from mvi_cvx._proximable import Proximable
from mvi_cvx._public_prox import Prox
from mvi_cvx._result import Result
from mvi_cvx._verify import verify_prox
from mvi_cvx.methods import RIPCM

from mvi_cvx import circuits, markets, methods, problems  # isort: skip

_released.restore_names()

__version__ = "0.2.0"

__all__ = [
    "MCP",
    "RIPCM",
    "Affine",
    "ConvergenceWarning",
    "Game",
    "ModelError",
    "Player",
    "Problem",
    "Prox",
    "ProxError",
    "Proximable",
    "Result",
    "SensitivityError",
    "Status",
    "circuits",
    "compare",
    "markets",
    "methods",
    "power",
    "problems",
    "verify_prox",
]
