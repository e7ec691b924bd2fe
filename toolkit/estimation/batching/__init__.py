"""What exists only for speed: pooled runs, compression, lazy noise and checkpoint files."""
