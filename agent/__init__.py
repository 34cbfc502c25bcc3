"""What runs on a node. Private: docs/api.md lists the few names that are public."""
