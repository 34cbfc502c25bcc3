"""Why a plan is what it is: the planner's stored decision, and its problem solved again."""
