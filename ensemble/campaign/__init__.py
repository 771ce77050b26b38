"""What users call: plan, run and inspect. Each is the order of its steps, and no more."""
