"""A reader ``read(file, name)`` for each format that Pillow alone would refuse or misread.

Each gives pixels ``(3, H, W)``. It raises ``FormatError`` for what it can explain; any other
exception means that the file is damaged.
"""
