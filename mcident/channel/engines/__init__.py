"""Ways to compute one tube's response, behind the interface in `engine.py`."""
