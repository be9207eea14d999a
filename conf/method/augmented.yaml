# The saddle-point flow of the augmented Lagrangian. It has no kinks, and converges where saddle_flow may orbit.
_target_: torchsdn.optim.SaddleFlow
lr: # the time step: a number, or by default one that is stable for this number of agents and this spread
  _target_: torchsdn.cli.values.stable_step
  rate: ${..rate}
rate: 1.0 # how fast the stored weights move
dual: # takes the place of the model's
  _target_: torchsdn.Augmented
  rho: # a number, or by default 1 / spread^2, which suits the start's units
    _target_: torchsdn.cli.values.inverse_square_spread
  init: ${oc.select:tuning.augmented.init,0.0} # the weights at the start
  bound: 1.0
