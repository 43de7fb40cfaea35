"""Many runs, fitted one by one into a table of runs and a table of samples."""
