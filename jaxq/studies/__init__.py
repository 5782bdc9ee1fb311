"""Questions asked of a model: sweeps, sensitivities, dimensioning, optimisation, fitting."""
