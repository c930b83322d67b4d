# Zhao and Fang 2018: range flow at every frame, ICP at keyframes, loops by NDT descriptors.
depth: {min_range: 0.5}
imu: {enabled: false}
wheels: {enabled: false}
odometry: {estimator: keyframe-icp}
loops: {detector: ndt}
