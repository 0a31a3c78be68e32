"""Draw plain chart data with Matplotlib. Nothing here computes statistics or knows a result."""
