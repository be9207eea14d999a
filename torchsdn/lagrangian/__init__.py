"""The model as an ``nn.Module``, and the evaluator behind it."""

from torchsdn.lagrangian.module import Lagrangian, unwrapped

__all__ = ["Lagrangian", "unwrapped"]
