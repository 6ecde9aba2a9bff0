"""Rates of rare transitions, by forward flux sampling. Start at `search.py`."""
