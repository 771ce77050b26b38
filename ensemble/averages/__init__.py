"""Averages that no plain sample gives. Each is a loop over the engines' contract."""
