"""From observations and motion to poses, free directions and keyframes."""
