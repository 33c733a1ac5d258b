# The ensemble transform Kalman filter.
_target_: torch_engsf.ETKF
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
