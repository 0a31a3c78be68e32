"""What fits return: curves, coefficient tables and tests, and how they print."""
