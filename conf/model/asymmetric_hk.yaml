# @package _global_
# Asymmetric confidence: each agent moves to the mean of those from `left` below it to eps above it, so opinions lean
# to the wider side. No theorem applies.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Averaging
    g:
      _target_: torchsdn.cli.known.interval
      left: ${left}
      right: ${eps}
  dual:
    _target_: torchsdn.Aligned

left: 0.04
eps: 0.12

tuning:
  # The force is not V's gradient, so a line search on V would stall.
  mirror:
    line_search: false
    lr:
      _target_: torchsdn.cli.values.stable_step
