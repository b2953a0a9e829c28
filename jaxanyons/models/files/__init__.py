"""Readers of model files. Each gives `Symbols`, from which a checked model is made."""
