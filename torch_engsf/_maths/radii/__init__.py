"""Localisation for runs that each choose a radius."""
