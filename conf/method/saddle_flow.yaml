# The saddle-point flow. Each pair stores a weight, which grows while g > 0 and shrinks while g < 0.
_target_: torchsdn.optim.SaddleFlow
lr: # the time step: a number, or by default one that is stable for this number of agents and this spread
  _target_: torchsdn.cli.values.stable_step
  rate: ${..rate}
rate: 1.0 # how fast the weights move
dual: # takes the place of the model's
  _target_: torchsdn.Continuous
  init: ${oc.select:tuning.saddle_flow.init,0.0} # the weights at the start
  bound: 1.0
