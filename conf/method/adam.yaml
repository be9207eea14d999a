# Adam, as torch has it. No theorem applies. Add any of its other arguments with a plus: +method.amsgrad=true.
_target_: torch.optim.Adam
lr: # a number, or by default a share of the start's spread
  _target_: torchsdn.cli.values.short_step
  share: 0.01
betas: [0.9, 0.999]
