# The serial ensemble square-root filter.
_target_: torch_engsf.EnSRF
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
radius: ${tuned:radius,null}
