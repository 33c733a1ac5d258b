# The localised Gaussian sum filter, with the model run again inside each update.
_target_: torch_engsf.IteratedEnGSF
radius: ${tuned:radius,null}
window: 1
forecasts: ${tuned:forecasts,${if_window:7,4}}
bandwidth: ${tuned:bandwidth,adaptive}
inflation: ${tuned:inflation,adaptive}
block: ${tuned:block,null}
