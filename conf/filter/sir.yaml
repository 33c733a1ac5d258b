# The bootstrap particle filter.
_target_: torch_engsf.SIR
jitter: ${tuned:jitter,0.0}
threshold: ${tuned:threshold,1.0}
resampling: ${tuned:resampling,systematic}
inflation: ${tuned:inflation,1.0}
