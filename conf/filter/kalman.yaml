# The exact Kalman filter, for linear models.
_target_: torch_engsf.Kalman
