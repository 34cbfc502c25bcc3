"""Use a cluster of brokers, and go on when a member fails."""
