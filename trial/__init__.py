"""What runs on the researcher's desk: the lab, deployment, trials and reports."""
