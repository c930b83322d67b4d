"""The error-state Kalman filter: its state, what propagates it, one file for each update, and the trust in its aids."""
