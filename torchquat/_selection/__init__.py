"""Choosing rows and columns: MaxVol, RectMaxVol, and the methods behind ``cur``."""
