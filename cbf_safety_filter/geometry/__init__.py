"""Compiled geometry: vectors, distances and the kinematic tree."""
