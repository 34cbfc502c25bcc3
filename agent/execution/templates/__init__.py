"""One loaded copy of an app on a server, from which each mobile's workers are forked."""
