# Cho et al. 2018: registration of plane pairs, the IMU where they degenerate, loops by Gestalt descriptors.
odometry: {estimator: plane-pairs}
loops: {detector: gestalt}
