"""The 2D laser's front end."""
