"""Running batches through compiled code, on every core or device."""
