"""Turns Python into machine code: lanes, loads and stores, and the cache."""
