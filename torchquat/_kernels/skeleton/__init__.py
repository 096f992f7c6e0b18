"""The CUR approximation at given indices."""
