"""First-order methods as configurable objects, and what a method of your own needs."""

from mvi_cvx._errors import UndefinedError
from mvi_cvx.methods._anchored_extragradient import AnchoredExtragradient
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._extragradient import Extragradient
from mvi_cvx.methods._forward_reflected import ForwardReflected
from mvi_cvx.methods._golden_ratio import GoldenRatio
from mvi_cvx.methods._inertial_extragradient import InertialExtragradient
from mvi_cvx.methods._inertial_pcm import InertialPCM
from mvi_cvx.methods._kim import Kim
from mvi_cvx.methods._mainge import Mainge
from mvi_cvx.methods._pcm import PCM
from mvi_cvx.methods._popov import Popov
from mvi_cvx.methods._proximal_gradient import ProximalGradient
from mvi_cvx.methods._reflected_gradient import ReflectedGradient
from mvi_cvx.methods._ripcm import RIPCM
from mvi_cvx.methods._subgradient_extragradient import SubgradientExtragradient
from mvi_cvx.methods._tseng import Tseng
from mvi_cvx.methods._two_correction import TwoCorrectionProximalPoint

__all__ = [
    "PCM",
    "RIPCM",
    "AnchoredExtragradient",
    "Extragradient",
    "ForwardReflected",
    "GoldenRatio",
    "InertialExtragradient",
    "InertialPCM",
    "Iterate",
    "Kim",
    "Mainge",
    "Method",
    "Oracle",
    "Popov",
    "ProximalGradient",
    "ReflectedGradient",
    "SubgradientExtragradient",
    "Tseng",
    "TwoCorrectionProximalPoint",
    "UndefinedError",
]
