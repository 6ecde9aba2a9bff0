"""Stationary synchronized states."""
