"""Drawing with Matplotlib. Results import this on first use; it computes no statistics."""
