"""Methods that delete units, one or a group at a time."""
