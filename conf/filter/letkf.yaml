# The local ensemble transform Kalman filter.
_target_: torch_engsf.LETKF
radius: ${tuned:radius,null}
inflation: ${tuned:inflation,${if_auto_radius:adaptive,1.0}}
rotate: ${tuned:rotate,${if_auto_radius:true,false}}
block: ${tuned:block,null}
