# The diagonal quasi-Newton method: the force, divided by 1 + curvature.
_target_: torchsdn.optim.QuasiNewton
lr: ${oc.select:tuning.quasi_newton.lr,1.0}
line_search: ${oc.select:tuning.quasi_newton.line_search,false} # true: every step descends, but may stall on a kink
