# @package _global_
# Motsch-Tadmor with heterophily: each agent moves a share of the way to a weighted mean of those within eps, in which
# the farther ones count for more. Fewer clusters form than in hk. The weight rises, so no theorem applies.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: 0.0
  dual:
    _target_: torchsdn.cli.known.two_levels
    eps: ${eps}
    inner: 0.7071 # the weight is 1 up to this share of eps,
    ratio: ${ratio} # and this from there to eps

ratio: 10.0
dt: 0.2 # the time step, which is the share of the way

tuning:
  bcd:
    lr: ${dt}
