"""What a streaming mobile tells those who watch it. A mobile that still waits imports none of this."""
