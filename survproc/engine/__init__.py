"""Arrays in, arrays out. Nothing here knows about tables or formulas."""
