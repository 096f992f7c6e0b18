"""The Triton kernels.

A program streams a matrix through its registers a tile at a time. A barrier stands between any two
accesses to one number of which one is a store, and programs share nothing that a launch writes.
"""
