"""Write plain state to one file, and read it back without running code. No result class is known."""
