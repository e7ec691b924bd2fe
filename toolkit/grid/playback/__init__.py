"""Play-in: a plant, or one of its controllers, driven by recordings in place of the grid."""
