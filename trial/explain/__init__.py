"""Why a plan is what it is, worked out by solving its stored problem again."""
