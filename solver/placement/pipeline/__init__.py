"""The exact search for pipelines, where each node and link has a price of its own."""
