"""What estimates, posteriors and trials give: bands, joint paths, risks and plots."""
