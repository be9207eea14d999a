"""The model as an ``nn.Module``, and the evaluator behind it."""

from torchsdn.lagrangian.module import Lagrangian

__all__ = ["Lagrangian"]
