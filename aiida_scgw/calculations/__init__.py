"""The CalcJobs, one for each stage of the kernel."""
