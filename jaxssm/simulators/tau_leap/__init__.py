"""`TauLeap`: whole counts in fixed steps."""
