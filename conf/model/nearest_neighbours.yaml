# @package _global_
# Each agent moves to the mean of itself and the k others nearest to it, however far they are. eps plays no part.
# Listening is not mutual, so no theorem applies and V may rise.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: 0.0
  dual:
    _target_: torchsdn.Nearest
    k: ${k}

k: 10

tuning:
  # The force is not V's gradient, so a line search on V would stall.
  mirror:
    line_search: false
    lr:
      _target_: torchsdn.cli.values.stable_step
