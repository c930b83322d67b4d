# An example for params_file. Every setting of docs/settings.md is a parameter; /** gives it to all the nodes.
/**:
  ros__parameters:
    map:
      resolution: 0.05
    imu:
      time_offset: 0.0

# The drivers read the same file.
/**/um7_driver:
  ros__parameters:
    port: /dev/ttyUSB0
