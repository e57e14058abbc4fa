"""Band fluxes and magnitudes.

A band's flux is the band-averaged f_nu that a photon counter measures; `plain` defines
it in a few lines. Inside the package it is in erg/s/cm^2/Hz at 10 pc, and the AB
magnitude is -2.5 log10 F - 48.6 plus the distance modulus. The gas is known here only
as `Layers`: a transmission that all sightlines share, times a factor for each.

There are two routes to the integral, and `Job.fluxes` chooses between them.

weights, mean_flux
    One redshift, on a grid that is made for it; and from that, cubes of templates.
integrator, span, rows
    Many redshifts, on tables that neighbours share. Start at `BandIntegrator._fluxes`.

photometer, catalog, template_grid
    The public entry points.
redshifts, flux_table, coverage, cautions
    Their checks of what a user gives.
responses, filter_set, result, photometry_tables, run_folder
    The bands, and the steps from fluxes to magnitudes and to files.
"""
