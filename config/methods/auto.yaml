# The defaults are the method: they are what measures best for each sensor.
{}
