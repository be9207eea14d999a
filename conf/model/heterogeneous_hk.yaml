# @package _global_
# Hegselmann-Krause with a bound for each agent. Listening is not mutual, so no theorem applies and V may rise.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps:
      # Uniform on [low, high], unless init.bounds names a column of the start's file.
      _target_: torchsdn.cli.values.agent_bounds
      low: 0.0
      high: ${eps}
  dual:
    _target_: torchsdn.Aligned

eps: 0.2

tuning:
  # The force is not V's gradient, so a line search on V would stall.
  mirror:
    line_search: false
    lr:
      _target_: torchsdn.cli.values.stable_step
