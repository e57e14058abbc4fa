"""Band fluxes and magnitudes.

A band's flux is the band-averaged f_nu that a photon counter measures: the integral of
spectrum x transmission x response, which ``plain.py`` defines in a few lines. Here it
is in erg/s/cm^2/Hz at 10 pc. The gas is known only as `Layers`: a transmission that all
sightlines share, times a `Factor` for each.

A row of a catalogue becomes a magnitude in these steps:

1. `CatalogPhotometer.simulate` reads the spectra in `_by_block`, and hands each block
   to `BandIntegrator.of_rows` (catalog).
2. Its `_with_transmission` sorts the rows by redshift, and draws their sightlines with
   `Layers.draw`. Its `_integrate` then takes a few rows at a time (integrator).
3. `RowTransmission` is each row's T: the table of its *span*, a range of redshift whose
   sources share their tables, times its own factor (span, row_transmission).
4. `RowBlock.integrals` sums over the rest frame's *bins*, of 1,000 km/s. It takes
   spectrum x T and the response as straight lines, or *linear fits*, in each bin, and
   integrates exactly the few bins in which that is too coarse (rows, exact_bins).
5. `FilterSet.magnitudes` adds the distance modulus and the zero points (filter_set).

The only other route is for one redshift: `BandWeights`, on a grid that is made for that
source (weights). It gives many sightlines to one source, matrices, and cubes of
templates (mean_flux). A row takes it too, in place of steps 3 and 4, if its span does
not resolve it, as behind a resolved forest. `Job.template_fluxes` chooses between the
routes when sources share a spectrum (jobs).

The other modules are the entry points (photometer, template_grid), their checks
(redshifts, flux_table, coverage, cautions), the bands (responses), and the results
(result, photometry_tables, run_folder).
"""
