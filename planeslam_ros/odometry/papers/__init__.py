"""The estimators of Cho et al. and of Nashed et al., which see nothing but facets."""
