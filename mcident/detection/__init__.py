"""Symbols from a signal, for on-off keying."""
