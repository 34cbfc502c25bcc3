"""What runs on a node. Private: docs/architecture.md lists the few names that are public."""
