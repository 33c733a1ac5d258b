# The ensemble Gaussian sum filter, drawing new members from the posterior mixture.
_target_: torch_engsf.EnGSF
bandwidth: ${tuned:bandwidth,paper}
resampling: ${tuned:resampling,systematic}
kernel_draws: true
inflation: ${tuned:inflation,1.0}
