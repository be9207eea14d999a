# Hegselmann-Krause: each agent moves to the mean of those within eps of it.
_target_: torchsdn.Lagrangian
measurement:
  _target_: torchsdn.Distance
  eps: ${eps}
dual:
  _target_: torchsdn.Aligned
