# Evenly spaced from low to high, both included. With d > 1, the first n points of the smallest square grid with room.
_target_: torchsdn.cli.starts.equidistant
low: ${oc.select:tuning.init.low,0.0}
high: ${oc.select:tuning.init.high,1.0}
