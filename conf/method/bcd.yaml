# Block coordinate descent: the force, divided by m * (degree + self_weight). On Distance it is the averaging step.
_target_: torchsdn.optim.BCD
lr: ${oc.select:tuning.bcd.lr,1.0}
m: ${oc.select:tuning.bcd.m,null} # bounds g's second derivatives; null: the measurement's own
self_weight: ${oc.select:tuning.bcd.self_weight,null} # null: 1, or the diagonal of a graph read from a matrix
