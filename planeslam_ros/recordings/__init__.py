"""Readers that stream measurements from files."""
