"""Drivers for panels that take one pattern at a time from a host."""
