# Each coordinate is drawn from a normal distribution.
_target_: torchsdn.cli.starts.normal
mean: 0.0
std: 1.0
