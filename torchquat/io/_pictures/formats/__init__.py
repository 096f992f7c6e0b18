"""For each format, the call of the library that owns it: ``read(file, name)`` and ``encode``.

A reader raises ``NotImplementedError`` with the reason for a valid file that it can't read. Any
other exception but ``FormatError`` means that the file is damaged.
"""
