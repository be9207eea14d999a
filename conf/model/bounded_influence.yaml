# @package _global_
# Bounded influence: each agent has a reach, and is heard by those within it. In heterogeneous_hk the bound is the
# listener's instead. No theorem applies.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Averaging
    g:
      _target_: torchsdn.Distance
      pair_eps:
        # Uniform on [low, high], unless init.bounds names a column of the start's file. All runs share them.
        _target_: torchsdn.cli.values.speaker_bounds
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
