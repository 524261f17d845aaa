"""Inference on data that arrive one point at a time."""
