"""grbcoh: plans and runs the coherent search for one gamma-ray burst."""
