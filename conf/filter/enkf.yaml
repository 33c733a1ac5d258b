# The stochastic ensemble Kalman filter.
_target_: torch_engsf.EnKF
inflation: ${tuned:inflation,1.0}
radius: ${tuned:radius,null}
block: ${tuned:block,null}
