"""The maps that people use, each made from a snapshot: points, planes, the grid, rooms and walls. Start at `maps`."""
