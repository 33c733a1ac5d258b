# The localised Gaussian sum filter, with the model run again inside each update.
_target_: torch_engsf.IteratedEnGSF
radius: ${tuned:radius,null}
forecasts: ${tuned:forecasts,3}
bandwidth: ${tuned:bandwidth,adaptive}
inflation: ${tuned:inflation,1.0}
block: ${tuned:block,null}
