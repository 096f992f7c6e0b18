"""One selection method a module; ``registry`` imports every module that it finds here."""
