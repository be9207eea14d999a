# Each coordinate is drawn uniformly from [low, high).
_target_: torchsdn.cli.starts.uniform
low: ${oc.select:tuning.init.low,0.0}
high: ${oc.select:tuning.init.high,1.0}
