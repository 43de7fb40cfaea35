"""Quantities with units, converted to SI."""
