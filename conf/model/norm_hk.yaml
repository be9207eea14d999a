# @package _global_
# Hegselmann-Krause in another norm: each agent moves to the mean of those in a square or a diamond round it.
# No theorem applies.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Averaging
    g:
      _target_: torchsdn.cli.known.norm
      kind: ${norm}
      eps: ${eps}
  dual:
    _target_: torchsdn.Aligned

norm: max # the largest difference in any coordinate; or sum, the 1-norm
d: 2
eps: 0.2

tuning:
  # The force is not V's gradient, so a line search on V would stall.
  mirror:
    line_search: false
    lr:
      _target_: torchsdn.cli.values.stable_step
