"""Scan matching: deskewing and sampling a view, laying it on the local map, and finding what it leaves free."""
