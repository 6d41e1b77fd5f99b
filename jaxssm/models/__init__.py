"""The models that users write, and the one protocol through which filters see them."""
