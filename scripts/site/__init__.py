"""The documentation site, which Sphinx builds."""
