"""Pilot grids in .npz and .mat files, written and read a few at a time."""
