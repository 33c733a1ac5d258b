# The paper's Algorithm 2 as printed: it resamples the kernels' centres.
_target_: torch_engsf.EnGSF
bandwidth: ${tuned:bandwidth,paper}
resampling: ${tuned:resampling,systematic}
kernel_draws: false
inflation: ${tuned:inflation,1.0}
