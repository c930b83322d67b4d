# Ismail et al. 2022: the lidar alone, tracked by the corners of its wall mesh; rooms by bounding boxes.
lidar: {corner_tracking: true}
imu: {enabled: false}
wheels: {enabled: false}
odometry: {estimator: front-end}
loops: {enabled: false}
map: {rooms: boxes}
