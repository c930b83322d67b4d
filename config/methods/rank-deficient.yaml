# Nashed et al.: coplanar factors in a sliding window, with soft constraints along their null space.
odometry: {estimator: facet-window}
