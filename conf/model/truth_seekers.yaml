# @package _global_
# Truth seekers: Hegselmann-Krause, after whose step some agents move a share of the way to the truth. They draw along
# those who stay within eps of them. No theorem applies.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned

drift:
  _target_: torchsdn.cli.known.truth
  at: 0.75 # the truth
  strength: 0.1 # the share of the way
  fraction: 0.5 # of the agents seek it, drawn at random
