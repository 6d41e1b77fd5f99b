"""Running any filter over a table: the one loop, its batches, its tuning and smoothing."""
