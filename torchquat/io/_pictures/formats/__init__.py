"""A reader ``read(file, name)`` for each format that Pillow alone would refuse or misread.

Each gives a ``Picture``. It raises ``NotImplementedError`` with the reason for a valid file that it
can't read; any other exception but ``FormatError`` means that the file is damaged.
"""
