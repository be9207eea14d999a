"""The dynamics, as torch optimizers. They also run on parameters that belong to no Lagrangian."""

from torchsdn.optim.bcd import BCD
from torchsdn.optim.gossip import Gossip
from torchsdn.optim.mirror import MirrorDescent
from torchsdn.optim.quasi_newton import QuasiNewton
from torchsdn.optim.rule import Rule
from torchsdn.optim.saddle_flow import SaddleFlow
from torchsdn.optim.subgradient import Subgradient

__all__ = ["BCD", "Gossip", "MirrorDescent", "QuasiNewton", "Rule", "SaddleFlow", "Subgradient"]
