"""Many simulated mobiles, each with the real decisions and solver, on fogs whose cores they contend for."""
