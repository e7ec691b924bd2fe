"""Infrastructure for notebooks: settings, the runner, result storage, reports and sweeps."""
