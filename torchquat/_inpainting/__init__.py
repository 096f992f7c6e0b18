"""Filling the holes of a photograph."""
