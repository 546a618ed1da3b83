"""Joint inversion: several surveys on one mesh, with density and susceptibility coupled in their structure."""
