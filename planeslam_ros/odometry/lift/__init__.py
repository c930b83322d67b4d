"""Lift rides. The filter tracks the base in the cabin, and the height that the cabin went is measured beside it."""
