"""Factorizations and solves."""
