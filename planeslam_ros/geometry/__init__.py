"""Poses, facets and their similarity. The conventions of the whole package stand in `pose`."""
