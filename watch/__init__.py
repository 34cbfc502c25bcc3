"""The live page and /metrics: what the nodes' status notices say, over HTTP."""
