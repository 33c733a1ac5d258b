# The ensemble Gaussian sum filter, drawing new members from the posterior mixture.
_target_: torch_engsf.EnGSF
bandwidth: ${tuned:bandwidth,adaptive}
resampling: ${tuned:resampling,systematic}
kernel_draws: true
inflation: ${tuned:inflation,null}  # null: adaptive with the adaptive bandwidth, else 1
