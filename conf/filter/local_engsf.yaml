# The localised Gaussian sum filter.
_target_: torch_engsf.LocalEnGSF
radius: ${tuned:radius,null}
bandwidth: ${tuned:bandwidth,adaptive}
inflation: ${tuned:inflation,adaptive}
block: ${tuned:block,null}
square_root: ${tuned:square_root,false}
