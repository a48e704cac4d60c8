"""The accessor, with its groups and windows, as users see them."""
