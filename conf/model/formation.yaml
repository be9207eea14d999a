# @package _global_
# A formation: every pair has a bound of its own, and agents close each gap that is wider.
defaults:
  - override /method: quasi_newton

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    pair_eps:
      _target_: torchsdn.cli.values.pair_bounds
      eps: ${eps} # symmetric bounds, uniform on [eps / 2, eps]
      path: null # or a table of n by n bounds
  dual:
    _target_: torchsdn.Conflicting
