# The subgradient method, with steps of length lr / (k + 1)^decay.
_target_: torchsdn.optim.Subgradient
lr: ${oc.select:tuning.subgradient.lr,1.0}
decay: ${oc.select:tuning.subgradient.decay,0.6}
normalize: ${oc.select:tuning.subgradient.normalize,true} # false: that many times the force
target: ${oc.select:tuning.subgradient.target,null} # the least value, if it is known: Polyak's step
