"""Whole draws and whole chains: NUTS, and the discrete moves from a point to a point."""
