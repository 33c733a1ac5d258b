# The local ensemble transform Kalman filter.
_target_: torch_engsf.LETKF
radius: ${tuned:radius,null}
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
block: ${tuned:block,null}
