"""Multiagent dynamics on state-dependent networks.

The network is the dual block of a Lagrangian, the dynamics are an optimizer on it, and its value is their Lyapunov
function. The names exported here, in ``torchsdn.optim``, ``torchsdn.exact`` and ``torchsdn.config`` are public; all
else is private.
"""

import importlib
from types import ModuleType

from torchsdn import _moved, exact, optim
from torchsdn._version import __version__ as __version__
from torchsdn.analysis.fit.estimate import fit
from torchsdn.analysis.fit.result import FitResult
from torchsdn.analysis.limit.find import find_limit
from torchsdn.analysis.limit.result import Limit
from torchsdn.analysis.phase.grid import phase_diagram
from torchsdn.analysis.phase.result import PhaseDiagram
from torchsdn.analysis.search.find import SearchResult, find_counterexample
from torchsdn.comparison import compare
from torchsdn.lagrangian import Lagrangian
from torchsdn.parts.averaging import Averaging
from torchsdn.parts.duals import Aligned, Conflicting, Fixed, Nearest
from torchsdn.parts.graph import Graph
from torchsdn.parts.measurements import Distance, Measurement, Product
from torchsdn.parts.potentials import Potential, Quadratic
from torchsdn.parts.spaces import Sphere, Torus
from torchsdn.parts.stored import Augmented, Continuous
from torchsdn.parts.transfer import Transfer
from torchsdn.readers.states import read_states
from torchsdn.result import Result
from torchsdn.run.certificate import Certificate
from torchsdn.run.rollout import rollout
from torchsdn.run.variants import Asynchronous, Drift, Noise, Stubborn
from torchsdn.simulation import simulate

_moved.keep_old_paths()

__all__ = [
    "Aligned",
    "Asynchronous",
    "Augmented",
    "Averaging",
    "Certificate",
    "Conflicting",
    "Continuous",
    "Distance",
    "Drift",
    "FitResult",
    "Fixed",
    "Graph",
    "Lagrangian",
    "Limit",
    "Measurement",
    "Nearest",
    "Noise",
    "PhaseDiagram",
    "Potential",
    "Product",
    "Quadratic",
    "Result",
    "SearchResult",
    "Sphere",
    "Stubborn",
    "Torus",
    "Transfer",
    "compare",
    "exact",
    "find_counterexample",
    "find_limit",
    "fit",
    "optim",
    "phase_diagram",
    "read_states",
    "rollout",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    # torchsdn.config loads Hydra, so it waits until it is asked for.
    if name == "config":
        return importlib.import_module("torchsdn.config")
    raise AttributeError(f"module 'torchsdn' has no attribute {name!r}")
