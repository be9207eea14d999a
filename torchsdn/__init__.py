"""Multiagent dynamics on state-dependent networks.

The network is the dual block of a Lagrangian, the dynamics are an optimizer on it, and its value is their Lyapunov
function. The names exported here, in ``torchsdn.optim`` and in ``torchsdn.exact`` are public; all else is private.
"""

from torchsdn import exact, optim
from torchsdn.io.states import read_states
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.duals import Aligned, Conflicting, Fixed
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Distance, Measurement, Product
from torchsdn.parts.potentials import Potential, Quadratic
from torchsdn.parts.stored import Augmented, Continuous
from torchsdn.parts.transfer import Transfer
from torchsdn.run.certificate import Certificate
from torchsdn.run.result import Result
from torchsdn.run.simulate import simulate
from torchsdn.run.variants import Asynchronous, Noise, Stubborn

__version__ = "0.1.0"

__all__ = [
    "Aligned",
    "Asynchronous",
    "Augmented",
    "Certificate",
    "Conflicting",
    "Continuous",
    "Distance",
    "Fixed",
    "Graph",
    "Lagrangian",
    "Measurement",
    "Noise",
    "Potential",
    "Product",
    "Quadratic",
    "Result",
    "Stubborn",
    "Transfer",
    "exact",
    "optim",
    "read_states",
    "simulate",
]
