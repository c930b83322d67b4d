# Zhao and Fang 2018: range flow at every frame, ICP at keyframes, loops by NDT descriptors.
# Point-to-point ICP is drawn to the grid of a sparse cloud, so the points are kept closer than for `auto`.
depth: {min_range: 0.5, voxel: 0.02}
imu: {enabled: false}
wheels: {enabled: false}
odometry: {estimator: keyframe-icp}
loops: {detector: ndt}
