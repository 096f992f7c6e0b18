"""Picture files, as the pixels that a viewer shows. docs/pictures.md states the rules."""
