"""The source's side of the control loop: probes, rates and pacing."""
