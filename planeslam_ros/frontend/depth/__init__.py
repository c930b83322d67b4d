"""The depth camera's front end."""
