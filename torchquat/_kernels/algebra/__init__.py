"""Arithmetic, products, layouts and index sets."""
