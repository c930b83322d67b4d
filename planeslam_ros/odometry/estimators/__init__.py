"""The estimators: ours in `auto`, and each paper's under its first author's name."""
