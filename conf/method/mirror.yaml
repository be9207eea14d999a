# Mirror descent. With the entropy it multiplies each state by exp(-lr * force), and needs positive states.
_target_: torchsdn.optim.MirrorDescent
lr: ${oc.select:tuning.mirror.lr,1.0}
mirror: ${oc.select:tuning.mirror.mirror,${oc.select:tuning.mirror.otherwise,entropy}} # or euclidean
line_search: ${oc.select:tuning.mirror.line_search,true} # without it, the entropy's step can raise the Lyapunov value
