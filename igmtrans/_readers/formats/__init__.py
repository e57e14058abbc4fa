"""Other codes' files of filters and spectra: one module each, tried in this order."""

from . import (
    cigale_filter,
    cloudy_continuum,
    dja_spectrum,
    eazy_filters,
    eazy_template,
    fsps_spectra,
    jwst_x1d,
    sdss_spectrum,
    starburst99_figure,
    starburst99_output,
)

FORMATS = [
    cigale_filter.FORMAT,
    eazy_filters.FORMAT,
    starburst99_output.FORMAT,
    starburst99_figure.FORMAT,
    fsps_spectra.FORMAT,
    cloudy_continuum.FORMAT,
    sdss_spectrum.FORMAT,
    jwst_x1d.FORMAT,
    dja_spectrum.FORMAT,
    eazy_template.FORMAT,
]
