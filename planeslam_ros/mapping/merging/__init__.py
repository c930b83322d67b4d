"""Work on stored maps: joining several into one, and changing one's loop closures."""
