"""Static plots: their description as data, and their rendering with Matplotlib."""
