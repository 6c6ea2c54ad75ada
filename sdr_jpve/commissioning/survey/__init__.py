"""A whole site from marks and a walk: the base station, and each panel's pose and delay."""
